// Each goes past one limit.
const EXCESSES = {
  message: (world) => world.send(new Uint8Array(2047 * 2 ** 20 + 1), { dest: 0 }),
  async communicators(world) {
    while (true) await world.dup();
  },
  async operations(world) {
    const comm = await world.dup();
    for (let count = 0; count < 1_000_000; count++) comm.recv({ source: 0 }).catch(ignore);
    try {
      await comm.recv({ source: 0 });
    } finally {
      comm.revoke();
    }
  },
};
const ignore = () => {};

export default async function main(world, { args: [name] }) {
  await (async () => await EXCESSES[name](world))().catch(({ message }) => console.log(message));
  await world.send("still works", { dest: 0 });
  console.log((await world.recv()).data);
}
