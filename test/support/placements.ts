// The sizes of communicators, and the places of ranks, at which the collectives are checked.
export const SIZES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 17];

/** Ranks dealt out like cards, so that no node holds a block of them. */
export const dealt = (ranks, places) =>
  places.slice(0, ranks).map((place, node, { length }) => ({
    ...place,
    ranks: [...Array(ranks).keys()].filter((rank) => rank % length === node),
  }));
export const MIXED = [
  { zone: "a", host: "1" },
  { zone: "b", host: "2" },
  { zone: "a", host: "1" },
  {
    zone: "a",
    host: "3",
  },
  { zone: "c", host: "4" },
];
