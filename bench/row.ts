/** What a benchmark is made of. */
import type { Figures } from "./commands.ts";

export interface Row {
  label: string;
  /** A side and one of its figures, as `"side:figure"`. Without a side it is Skein's. */
  own: string;
  other?: string;
  /** What to call `other`, if not by its side. */
  against?: string;
  /** For own ÷ other, or for the figure itself if there is no other. */
  atMost?: number;
  atLeast?: number;
  /** Puts the row into the first table, under this label: one of the few that users decide by. */
  headline?: string;
}

export interface Group {
  name: string;
  /** They run in turn. */
  sides: Record<string, () => Figures | Promise<Figures>>;
  rows: Row[];
}

export const row = (label: string, own: string, other?: string, rest: Partial<Row> = {}): Row => (
  { label, own, other: other && (other.includes(":") ? other : `${other}:${own}`), ...rest }
);
