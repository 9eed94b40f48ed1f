// A task for each row of a table.
import { defineJob } from "skein-mpi";

export default defineJob({
  async run({ name, x }, { index, random }) {
    await new Promise((resolve) => setTimeout(resolve, 10));
    if (index % 20 === 0) console.log("working");
    return { label: `${name}, "${x}"`, y: x * random() };
  },
});
