/** For a slow test, or a slow variant of a quick one. `npm run test:slow` runs these. */
export const SLOW = { tags: ["slow"] };
