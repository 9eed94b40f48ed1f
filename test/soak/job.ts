// A sum whose bits depend on the order of its terms. It ends at the time that it is given.
import { defineJob } from "skein-mpi";

export const term = (index, random) => random() * Number(`1e${index % 12}`);

export default defineJob({
  tasks: Infinity,
  async run(index, { random, args: [endMs] }) {
    await new Promise((resolve) => setTimeout(resolve, 2));
    return { term: term(index, random), isLate: Date.now() > Number(endMs) };
  },
  initial: { sum: 0, isLate: false },
  reduce: ({ sum }, { term, isLate }) => ({ sum: sum + term, isLate }),
  until: ({ isLate }) => isLate,
});
