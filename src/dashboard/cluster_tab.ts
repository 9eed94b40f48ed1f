/** What a tab that has a cluster's invite does between jobs: it asks the hosts for the next one. */
import { publicKeyFromRaw } from "@libp2p/crypto/keys";
import { webSockets } from "@libp2p/websockets";
import { equals, fromString } from "uint8arrays";
import { jobSecret } from "../cluster/session.ts";
import { manifestOf, type Order } from "../cluster/state/orders.ts";
import type { TabAnswer, TabQuestion } from "../cluster/tabs.ts";
import { newNodeId } from "../pool/node/live_member.ts";
import type { Manifest } from "../pool/protocol.ts";
import type { Invite } from "../transport/invite.ts";
import { Mesh } from "../transport/libp2p/mesh.ts";
import { fromBytes, toBytes } from "../wire/codec.ts";
import { CLUSTER_JOBS } from "../wire/limits.ts";

const ASK_MS = 1500;

export interface TabJob {
  id: string;
  manifest: Manifest;
  secret: Uint8Array;
  addresses: string[];
}

export class ClusterTab {
  private mesh: Promise<Mesh> | undefined;
  private contacts: string[] = [];
  private job: TabJob | undefined;
  private refused: string[] = [];
  private refusal = "";

  constructor(private readonly invite: Invite) {}

  /** Resolves when there is a job, or to undefined once `isWanted` is false. */
  async nextJob(
    isWanted: () => boolean,
    show: (text: string) => void,
  ): Promise<TabJob | undefined> {
    // The job that has just ended may still be listed, so there is a pause after it too.
    for (let pauseMs = this.job ? ASK_MS / 3 : 0;; pauseMs = ASK_MS) {
      await new Promise((resolve) => setTimeout(resolve, pauseMs));
      if (!isWanted()) return undefined;
      const job = await this.ask().catch(() => null);
      if (!isWanted()) return undefined;
      if (job) return this.job = job;
      show(job === null ? "Looking for the cluster…" : `Waiting for a job. ${this.refusal}`.trim());
    }
  }

  /** This tab cannot run the present job, and is not to be offered it again. */
  refuse(reason: string): void {
    this.refused = [...this.refused.slice(-CLUSTER_JOBS), this.job!.id];
    this.refusal = reason;
  }

  /**
   * Throws unless a pool's manifest, which names its code by hash, is the one that the key signed.
   */
  checkSigned(offered: Manifest): void {
    if (!equals(toBytes(offered), toBytes(this.job!.manifest))) {
      throw new Error("The job is not signed");
    }
  }

  private async ask(): Promise<TabJob | undefined> {
    const { secret, addresses, publicKey } = this.invite;
    this.mesh ??= Mesh.start(newNodeId(), { secret, listen: [], transports: [webSockets()] });
    const question: TabQuestion = { refused: this.refused };
    const known = [...new Set([...this.contacts, ...addresses])];
    const { contacts, job } = await (await this.mesh).query(known, question) as TabAnswer;
    this.contacts = contacts;
    if (job === undefined) return undefined;
    const { body, signature } = job.order;
    if (!await publicKeyFromRaw(fromString(publicKey!, "hex")).verify(body, signature)) {
      return undefined;
    }
    const order = fromBytes(body) as Order;
    if (order.type !== "submit" || order.kind !== "pool") return undefined;
    return {
      id: order.id,
      manifest: manifestOf(order),
      secret: jobSecret(secret, order),
      addresses: job.addresses,
    };
  }
}
