const quiet = () => {};

/** For a mesh that has no node behind it. */
export const quietEvents = {
  opened: quiet,
  closed: quiet,
  refused: quiet,
  packet: quiet,
  gossip: () => true,
  welcome: () => "welcome",
};
