export default (input: number): number => input + 1;
