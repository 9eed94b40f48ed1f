/** If an error's text shows that a sandbox has refused something, says which grant would allow it. */
export function missingGrant(text: string): string | undefined {
  const [, access, flag] = /Requires (.*?), run again with the (--allow-\w+) flag/.exec(text) ?? [];
  return flag && `it needs ${access}. To grant that, join with ${flag}`;
}
