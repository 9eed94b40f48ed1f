/**
 * A rank's side of `agree`, `shrink` and `rebuild`. The rank only votes and receives the decision.
 * Its node runs the consensus protocol in `src/ft`.
 *
 * All survivors get the same decision for the same call, because they number their calls alike and
 * each number is decided once. The deaths in a decision are recorded before the call resolves, so
 * every rank acts on the same failures.
 *
 * These calls share one series, which a revoke does not end: they are how ranks recover from it.
 * `CollectiveRunner` has separate series, because after a revoke some ranks have made one of its
 * calls that others never will, and their numbers would no longer match.
 */
import { NO_VOTE } from "../../ft/votes.ts";
import { ProcFailedError, SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext } from "../../wire/ids.ts";
import type { Roster, Vote } from "../../wire/messages.ts";
import { checkFlag } from "../arguments.ts";
import { never, quietly } from "../promises.ts";
import { AgreementSeries, deadIn } from "./agreement_series.ts";
import { CollectiveRunner } from "./collective_runner.ts";
import type { CommState } from "./comm_state.ts";

/**
 * The outcome of `shrink`, or of one round of `rebuild`: who is left, and the context and origin of
 * the communicator that takes over.
 */
export interface ShrinkResult {
  dead: number[];
  survivors: ActorId[];
  context: number;
  origin: Roster["origin"];
}

/** A decision, and its number in the series. */
type Decided = { decision: Vote; seq: number };

/**
 * One bit for each kind of call. The decision combines them, which reveals ranks that made
 * different calls.
 */
const AGREE = 1;
export const SHRINK = 2;
const REBUILD = 4;

export class AgreementClient {
  readonly collectives: CollectiveRunner;
  private readonly main: AgreementSeries;

  constructor(private readonly state: CommState, origin?: Roster["origin"]) {
    this.main = new AgreementSeries(state, state.context, { origin });
    this.collectives = new CollectiveRunner(state);
  }

  /** Implements `agree`. A rank on one `side` of an intercommunicator gets the other side's AND. */
  agree(flag: number | boolean, side?: "low" | "high"): Promise<number | boolean> {
    return this.state.caller.checked(() => {
      checkFlag(flag);
      return this.begin("agree", () => this.andFlags(flag, side));
    });
  }

  private async andFlags(flag: number | boolean, side?: "low" | "high"): Promise<number | boolean> {
    const own = Number(flag) >>> 0;
    const { decision } = side === "high"
      ? await this.decide(AGREE, NO_VOTE.flag, own)
      : await this.decide(AGREE, own);
    const bits = side === "low" ? decision.highFlag ?? NO_VOTE.flag : decision.flag;
    const agreed = typeof flag === "boolean" ? (bits & 1) === 1 : bits;
    const acked = new Set(decision.acked);
    const unacked = decision.absent.filter((rank) => !acked.has(rank)).sort((a, b) => a - b);
    if (unacked.length > 0) throw this.state.raised(new ProcFailedError(unacked, agreed));
    return agreed;
  }

  /** Agrees on who is gone, for a communicator that takes this one's place. */
  async agreeOnSurvivors(call: "shrink" | "rebuild"): Promise<ShrinkResult> {
    const { table, context } = this.state;
    const deciding = this.decide(call === "shrink" ? SHRINK : REBUILD, 0);
    this.main.needsRoster = "always";
    const { decision, seq } = await deciding;
    const dead = deadIn(decision);
    this.state.markReported(dead);
    const gone = new Set([...dead, ...decision.left]);
    return {
      dead,
      survivors: table.actors.filter((_, rank) => !gone.has(rank)),
      context: deriveContext(context, seq, SHRINK),
      origin: { series: context, seq },
    };
  }

  /**
   * Starts an agreement. The simulator may kill the rank here. `name` is what the list of waiting
   * calls shows for it.
   */
  begin<T>(name: string, start: () => Promise<T>): Promise<T> {
    if (this.state.caller.io.step?.(name)) return never();
    this.state.actor.lastAgreement = name;
    this.state.actor.endpoint.poll();
    return quietly(start());
  }

  private async decide(call: number, flag: number, highFlag?: number): Promise<Decided> {
    if (this.state.isFreed) throw this.state.blockingError();
    this.collectives.beforeAgreement();
    const seq = this.main.reserve(call);
    const voting = this.main.vote(seq, call, flag, highFlag);
    this.state.agreements = this.main.next;
    const name = call === AGREE ? "agree" : call === SHRINK ? "shrink" : "rebuild";
    this.state.during({ action: `called ${name}()`, agreement: seq }, voting);
    const decision = await voting;
    if (decision.calls === call) return { decision, seq };
    const text = "The ranks called different ones of agree(), shrink() and rebuild()";
    throw new SkeinError("MISMATCH", text);
  }
}
