/*
 * A persistent worker: Skein starts it once for each core, and it answers task after task.
 * A task is a random walk, and its value is how far the walk has come.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The number after a key in a line of JSON, or -1. That is all the parsing that flat inputs need.
 */
static long number_at(const char *line, const char *key) {
  const char *found = strstr(line, key);
  return found ? strtol(found + strlen(key), NULL, 10) : -1;
}

/* One step up or down, from the top bit of a 64-bit linear congruential generator. */
static int step(uint64_t *state) {
  *state = *state * 6364136223846793005u + 1442695040888963407u;
  return *state >> 63 ? 1 : -1;
}

int main(void) {
  /* Each task is a line such as {"index":0,"repeat":7,"seed":950706376,"input":{"steps":100}}. */
  char line[4096];
  while (fgets(line, sizeof line, stdin)) {
    uint64_t state = number_at(line, "\"seed\":");
    long steps = number_at(line, "\"steps\":");
    if (steps < 0) {
      printf("{\"error\": \"the input has no steps\"}\n");
    } else {
      long position = 0;
      for (long at = 0; at < steps; at++) position += step(&state);
      printf("{\"value\": {\"square\": %ld}}\n", position * position);
    }
    /* Output to a pipe is buffered, and the next task comes only once this answer has arrived. */
    fflush(stdout);
  }
  return 0;
}
