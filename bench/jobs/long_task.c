/* A program of a minute, in 600 steps. It says where it is, and rewrites its file "state" after
 * each. */
#include <stdio.h>
#include <unistd.h>

int main(void) {
  int step = 0;
  FILE *file = fopen("state", "r");
  if (file && fscanf(file, "%d", &step) != 1) return 1;
  while (step < 600) {
    usleep(100000);
    fprintf(stderr, "step %d\n", ++step);
    file = fopen("state", "w");
    fprintf(file, "%d\n", step);
    fclose(file);
  }
  return 0;
}
