/**
 * Every process that a task starts has a tag in its environment, which its own children inherit.
 * A tag is `NODE.WORKER.TRY.`, so a prefix of it names all the processes of a worker or of a node.
 */
export const TAG_VARIABLE = "SKEIN_TASK";

export function tagWithin(parent: string, number: number): string {
  return `${parent}${number}.`;
}
