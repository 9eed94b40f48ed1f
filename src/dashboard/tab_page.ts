/// <reference lib="dom" />
/** A browser tab as a node of a pool. It connects to nothing until its user says so. */
import { webSockets } from "@libp2p/websockets";
import { sha256 } from "@noble/hashes/sha2.js";
import { toString } from "uint8arrays";
import type { SeatSetup } from "../pool/seat.ts";
import { Guests, type StartGuest } from "../runtime/shipping/guests.ts";
import { LiveMember, newNodeId } from "../pool/live_member.ts";
import type { MemberEvent } from "../pool/member_types.ts";
import type { Blobs, Manifest } from "../pool/protocol.ts";
import { preview } from "../pool/status.ts";
import { type Invite, parseInvite } from "../transport/invite.ts";
import { Mesh } from "../transport/mesh.ts";
import { messageOf } from "../wire/errors.ts";
import { byId, setText, whole } from "./dom.ts";

const MAX_WORKERS = 64;

let invite: Invite;
let contacts: string[] = [];
let known: { manifest?: Manifest; blobs: Blobs } = { blobs: {} };
/** Changes whenever the tab starts or stops, so that a join that is overtaken can tell. */
let attempt = 0;
let quit: (() => Promise<void>) | undefined;

const startWorker: StartGuest = (events) => {
  const worker = new Worker("/guest.js", { type: "module" });
  worker.onmessage = ({ data }) => events.message(data);
  return { post: (bytes) => worker.postMessage(bytes), kill: () => worker.terminate() };
};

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

function receive(event: MemberEvent, name: string): void {
  if (event.type === "ready") {
    known = event;
    show("working", `Computing ${event.manifest.spec.name}`);
  } else if (event.type === "status") {
    const { done, total, workers, hosts } = event.status;
    contacts = event.contacts.flat();
    setText("mine", whole(hosts.find((host) => host.name === name)?.tasks ?? 0));
    setText("done", Number.isFinite(total) ? `${whole(done)} of ${whole(total)}` : whole(done));
    setText("workers", whole(workers));
    if (total > 0 && Number.isFinite(total)) byId<HTMLProgressElement>("bar").value = done / total;
  } else if (event.type === "spent") {
    contacts = event.addresses?.flat() ?? contacts;
    start();
  } else if (event.type === "unusable") stop("over", event.message);
  else if (event.type === "outcome") {
    const { outcome } = event;
    const failure = outcome.status === "failed"
      ? `The job failed: ${outcome.message}`
      : "The job was stopped.";
    stop(
      "over",
      outcome.status === "done" ? `The job is done: ${preview(outcome.result)}` : failure,
    );
  }
}

async function start(): Promise<void> {
  stop("asking", "");
  show("working", "Connecting…");
  const own = attempt;
  const name = byId<HTMLInputElement>("name").value.trim().slice(0, 100) || "a browser tab";
  const workers = Math.min(
    MAX_WORKERS,
    Math.max(1, Math.floor(byId<HTMLInputElement>("threads").valueAsNumber) || 1),
  );
  const id = newNodeId();
  const mesh = await Mesh.start(id, {
    secret: invite.secret,
    listen: [],
    transports: [webSockets()],
  });
  let guests: Guests<SeatSetup> | undefined;
  try {
    const live = await LiveMember.join({
      ...known,
      id,
      mesh,
      profile: { name, workers, canLead: false },
      lost: [],
      store: { hash: (bytes) => toString(sha256(bytes), "hex") },
      seats: (events) => guests = new Guests(startWorker, events),
      event: (event) => own === attempt && receive(event, name),
    }, [...new Set([...contacts, ...invite.addresses])]);
    const end = (): Promise<void> => (guests!.close(), live.leave().then(() => live.stop()));
    if (own === attempt) quit = end;
    else await end();
  } catch (error) {
    const cause = /invite|version of Skein/.test(messageOf(error))
      ? messageOf(error)
      : "The pool is gone, or cannot be reached.";
    if (own === attempt) stop("asking", cause);
    await mesh.stop();
  }
}

byId<HTMLInputElement>("threads").valueAsNumber = Math.max(1, navigator.hardwareConcurrency >> 1);
byId<HTMLInputElement>("name").value = `tab ${newNodeId() % 10_000}`;
byId("start").onclick = start;
byId("stop").onclick = () => stop("asking", "Stopped. Its unfinished tasks go to other workers.");
addEventListener("pagehide", () => stop("asking", ""));
try {
  invite = parseInvite(location.hash.slice(1));
  show("asking", "");
} catch (error) {
  show("over", messageOf(error));
}
