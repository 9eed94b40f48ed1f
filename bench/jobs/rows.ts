// For --input: a little work on each row.
export default { run: ({ beta }: { beta: number }): object => ({ y: beta * 2 }) };
