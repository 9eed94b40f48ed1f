/// <reference lib="dom" />
/** A browser tab as a node of a pool. It connects to nothing until its user says so. */
import { webSockets } from "@libp2p/websockets";
import { sha256 } from "@noble/hashes/sha2.js";
import { toString } from "uint8arrays";
import { LiveMember, newNodeId } from "../pool/node/live_member.ts";
import type { MemberEvent } from "../pool/node/messages.ts";
import type { Manifest } from "../pool/protocol.ts";
import { MemoryStorage } from "../runtime/storage/storage.ts";
import { listPreview, preview } from "../pool/status.ts";
import { type Invite, parseInvite } from "../transport/invite.ts";
import { Mesh } from "../transport/libp2p/mesh.ts";
import { messageOf } from "../wire/errors.ts";
import { ClusterTab } from "./cluster_tab.ts";
import { WebWorkers } from "./web_workers.ts";
import { byId, setText, showBar, whole } from "./dom.ts";

const MAX_WORKERS = 64;
const REJOIN_MS = 60_000;
const RETRY_MS = 1000;
const HOST_ID = newNodeId().toString(16);

let invite: Invite;
/** Set if the invite is to a cluster. The tab then stays, and works on one job after another. */
let cluster: ClusterTab | undefined;
let contacts: string[] = [];
/** Known once the job's blobs are in `storage`. */
let manifest: Manifest | undefined;
let storage = new MemoryStorage();
/** Changes whenever the tab starts or stops, so that a join that is overtaken can tell. */
let attempt = 0;
let quit: (() => Promise<void>) | undefined;

function show(state: "asking" | "working" | "over", text: string): void {
  document.body.dataset.state = state;
  setText("doing", text);
}

function stop(state: "asking" | "over", text: string): void {
  attempt++;
  quit?.();
  quit = undefined;
  show(state, text);
}

function receive(event: MemberEvent): void {
  if (event.type === "ready") {
    manifest = event.manifest;
    show("working", `Computing ${event.manifest.spec.name}`);
  } else if (event.type === "status") {
    const { done, total, workers, hosts } = event.status;
    contacts = event.contacts.flat();
    setText("mine", whole(hosts.find((host) => host.id === HOST_ID)?.tasks ?? 0));
    setText("done", Number.isFinite(total) ? `${whole(done)} of ${whole(total)}` : whole(done));
    setText("workers", whole(workers));
    showBar(done, total);
  } else if (cluster && ["restartNeeded", "unusable", "outcome"].includes(event.type)) {
    if (event.type === "unusable") cluster.refuse(event.message);
    start();
  } else if (event.type === "restartNeeded") {
    contacts = event.addresses?.flat() ?? contacts;
    start(performance.now() + REJOIN_MS);
  } else if (event.type === "unusable") stop("over", event.message);
  else if (event.type === "outcome") {
    const { outcome } = event;
    const failure = outcome.status === "failed"
      ? `The job failed: ${outcome.message}`
      : "The job was stopped.";
    const describe = (result: unknown): string =>
      event.manifest.facts.isCollected ? listPreview(result as string[]) : preview(result);
    stop(
      "over",
      outcome.status === "done" ? `The job is done: ${describe(outcome.result)}` : failure,
    );
  }
}

/** Until `deadlineMs`, it tries again if nobody answers: the pool's node may be being replaced. */
async function start(deadlineMs = 0): Promise<void> {
  stop("asking", "");
  show("working", "Connecting…");
  const own = attempt;
  const name = byId<HTMLInputElement>("name").value.trim().slice(0, 100) || "a browser tab";
  const workers = Math.min(
    MAX_WORKERS,
    Math.max(1, Math.floor(byId<HTMLInputElement>("threads").valueAsNumber) || 1),
  );
  const job = await cluster?.nextJob(() => own === attempt, (text) => show("working", text));
  if (own !== attempt) return;
  if (job !== undefined && job.manifest.id !== manifest?.id) {
    [manifest, storage] = [undefined, new MemoryStorage()];
  }
  const id = newNodeId();
  const mesh = await Mesh.start(id, {
    secret: (job ?? invite).secret,
    listen: [],
    transports: [webSockets()],
  });
  let sandboxes: WebWorkers | undefined;
  try {
    const live = await LiveMember.join({
      manifest,
      storage,
      id,
      mesh,
      profile: { id: HOST_ID, name, workers, canLead: false },
      lost: [],
      hashOf: (bytes) => toString(sha256(bytes), "hex"),
      actorHost: (events, offered) => {
        cluster?.checkSigned(offered);
        return sandboxes = new WebWorkers(storage, events);
      },
      event: (event) => own === attempt && receive(event),
    }, job?.addresses ?? [...new Set([...contacts, ...invite.addresses])]);
    const end = (): Promise<void> => (sandboxes!.close(), live.leave().then(() => live.stop()));
    if (own === attempt) quit = end;
    else await end();
  } catch (error) {
    const cause = /invite|version of Skein/.test(messageOf(error))
      ? messageOf(error)
      : "The pool is gone, or cannot be reached.";
    await mesh.stop();
    const isLate = cluster === undefined && performance.now() > deadlineMs;
    if (!isLate) setTimeout(() => own === attempt && start(deadlineMs), RETRY_MS);
    else if (own === attempt) stop("asking", cause);
  }
}

byId<HTMLInputElement>("threads").valueAsNumber = Math.max(1, navigator.hardwareConcurrency >> 1);
byId<HTMLInputElement>("name").value = `tab ${newNodeId() % 10_000}`;
byId("start").onclick = () => start();
byId("stop").onclick = () => stop("asking", "Stopped. Its unfinished tasks go to other workers.");
addEventListener("pagehide", () => stop("asking", ""));
try {
  invite = parseInvite(location.hash.slice(1));
  if (invite.kind === "cluster") {
    cluster = new ClusterTab(invite);
    setText("heading", "Lend this tab to a cluster");
  }
  show("asking", "");
} catch (error) {
  show("over", messageOf(error));
}
