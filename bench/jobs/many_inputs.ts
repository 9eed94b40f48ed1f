// As many small records as the argument says.
import { defineJob } from "skein-mpi";

export default defineJob({
  tasks: ([count]) =>
    Array.from({ length: Number(count) }, (_, id) => ({ id, beta: id / 7, name: `run${id}` })),
  run: (row) => ({ ...row, doubled: 2 * row.beta }),
  initial: 0,
  reduce: (inOrder, { id }) => inOrder + Number(id === inOrder),
});
