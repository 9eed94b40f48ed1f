/** What a browser tab asks a cluster's host between jobs, and the answer. */
import { isWebSocket } from "../transport/address.ts";
import type { Mesh } from "../transport/libp2p/mesh.ts";
import type { Replica } from "./state/replica.ts";
import type { HostRecord } from "./state/host_map.ts";
import type { Job } from "./state/job_list.ts";
import type { Signed } from "./state/orders.ts";
import { progressOf, workOf } from "./state/shares.ts";

export interface TabQuestion {
  /** The jobs that the tab cannot run. */
  refused: string[];
}

export interface TabAnswer {
  /** Where some hosts listen for tabs. */
  contacts: string[];
  /** The pool with the fewest workers, and where its nodes listen for tabs. */
  job?: { order: Signed; addresses: string[] };
}

const MAX_ADDRESSES = 8;

/** A tab asks as `skein status` asks a pool. Nothing else uses the own protocol of a host's mesh. */
export function answerTabs(
  mesh: Mesh,
  { hosts, jobs }: Pick<Replica<unknown>, "hosts" | "jobs">,
): void {
  mesh.events = {
    opened: (node) => mesh.hangUp(node),
    welcome: ({ isQuery, joining }) =>
      isQuery ? answerTab(hosts.live, jobs.unfinished, joining as TabQuestion) : undefined,
  };
}

function answerTab(
  hosts: HostRecord[],
  jobs: Job[],
  question: Partial<TabQuestion> | null,
): TabAnswer {
  const forTabs = (addresses: string[]): string[] =>
    addresses.filter(isWebSocket).slice(0, MAX_ADDRESSES);
  const refused = Array.isArray(question?.refused) ? question.refused : [];
  const [job] = jobs.flatMap(({ order, submission, submission: { id } }) => {
    if (submission.kind !== "pool" || refused.includes(id)) return [];
    // A tab cannot start a process, and the caller of an open pool does not listen for tabs.
    const { command } = submission.manifest.spec;
    if ((command && !command.compiled) || submission.caller) return [];
    const addresses = forTabs(hosts.flatMap((host) => workOf(host, id)?.pool?.addresses ?? []));
    return addresses.length === 0
      ? []
      : [{ order, addresses, workers: progressOf(hosts, id)?.workers ?? 0 }];
  }).sort((a, b) => a.workers - b.workers);
  return { contacts: forTabs(hosts.flatMap(({ addresses }) => addresses)), job };
}
