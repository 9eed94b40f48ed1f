const WRAPPING = /[\s"'`“”‘’]/;

/** Removes the quotes, spaces and line breaks that come along when text is pasted. */
export function unwrapped(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && WRAPPING.test(text[start])) start++;
  while (start < end && WRAPPING.test(text[end - 1])) end--;
  return text.slice(start, end);
}
