/** What one node's main thread sends another's, and the checks that it must pass on arrival. */
import type { AgreementMessage } from "../../ft/agreements.ts";
import type { DetectorMessage } from "../../ft/detector.ts";
import type { MemberSyncMessage } from "../../ft/member_sync.ts";
import type { Notice } from "../../ft/notices.ts";
import type { PaxosMessage } from "../../ft/paxos.ts";
import type { LaneMessage } from "../../transport/lanes/lane_manager.ts";
import {
  boolean,
  bytes,
  listOf,
  natural,
  number,
  optional,
  record,
  text,
  union,
} from "../../wire/validators.ts";
import type { MessageChunk } from "./chunked_messages.ts";

export type NodeMessage =
  | DetectorMessage
  | AgreementMessage
  | MemberSyncMessage
  | LaneMessage
  | { type: "notices"; notices: Notice[] }
  | { type: "marker"; key: string }
  | MessageChunk;

const ids = listOf(natural);
const exit = { actors: listOf(natural, 1), behind: ids };

export const isNotice: (value: unknown) => value is Notice = union<Notice>({
  nodeDied: { node: natural, confirmed: boolean },
  died: exit,
  returned: exit,
  revoked: { context: natural },
  joined: { node: natural, addresses: listOf(text) },
});

const vote = record({
  calls: number,
  flag: number,
  highFlag: optional(number),
  failed: ids,
  acked: (value) => value === null || ids(value),
  absent: ids,
  left: ids,
  revoked: boolean,
  have: (value) => value === Infinity || natural(value),
});
const absentees = { dead: ids, silent: ids };
const decision = record({ ...absentees, vote });
const ballot = natural;

const paxos = union<PaxosMessage>({
  prepare: { ballot, absentees: record(absentees) },
  promise: { ballot, vote, accepted: optional(record({ ballot, value: decision })) },
  accept: { ballot, value: decision },
  accepted: { ballot },
  refuse: { ballot },
  wake: {},
  decided: { value: decision },
});

const roster = record({
  actors: listOf(natural, 1),
  partitions: text,
  revokedBy: optional(natural),
  origin: optional(record({ series: natural, seq: natural })),
});

export const isNodeMessage: (value: unknown) => value is NodeMessage = union<NodeMessage>({
  poll: { at: number, suspects: ids },
  pollReply: { at: number, near: ids, far: ids, silent: ids, relays: ids },
  paxos: { series: natural, seq: natural, message: paxos },
  who: { series: natural },
  roster: { series: natural, roster },
  notices: { notices: listOf(isNotice) },
  digest: { digest: natural },
  members: { nodes: ids },
  marker: { key: text },
  laneOffer: {
    id: natural,
    from: natural,
    to: natural,
    isReply: boolean,
    port: natural,
    key: bytes,
  },
  laneEnded: { id: natural, reason: text },
  laneQuery: { id: natural },
  laneAnswer: { id: natural, received: natural },
  part: { offset: natural, total: natural, bytes },
});
