export default { tasks: 1, run(): void {} };
