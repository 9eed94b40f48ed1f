// Ranks and tasks print straight to the standard streams. This gives their output to the test's
// console instead, which shows it only if the test fails.
for (const stream of [Deno.stdout, Deno.stderr]) {
  stream.writeSync = (bytes) => {
    console.error(new TextDecoder().decode(bytes).trimEnd());
    return bytes.length;
  };
}
