import { connect } from "node:net";
import { describeAddress, isWebSocket, splitMultiaddr } from "../../transport/address.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";
import { setDeadline } from "../../wire/deadline.ts";

const PROBE_TIMEOUT_MS = 4000;

/** A node that has died is replaced on the same port, and a newcomer waits so long for that. */
export const REPLACEMENT_MS = 3000;

const RETRY_MS = 250;
const HANDSHAKE_TRIES = 3;
/** A handshake that fails later than this has timed out. Only one such is tried again. */
const SLOW_HANDSHAKE_MS = 10_000;

/** The first address at which something listens, and this host's own address on the way there. */
export async function firstToAnswer(
  addresses: string[],
  patienceMs = 0,
  what = "pool",
): ReturnType<typeof probe> {
  const deadlineMs = performance.now() + patienceMs;
  while (true) {
    try {
      return await probe(addresses, what);
    } catch (error) {
      if (performance.now() >= deadlineMs) throw error;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

async function probe(
  addresses: string[],
  what: string,
): Promise<{ address: string; localHost: string }> {
  let refusals = 0;
  const attempts = addresses.filter((address) => !isWebSocket(address)).map((address) =>
    new Promise<{ address: string; localHost: string }>((resolve, reject) => {
      const socket = connect(splitMultiaddr(address));
      const fail = (cause: string): void => {
        cancelDeadline();
        socket.destroy();
        reject(`${describeAddress(address)} (${cause})`);
      };
      const cancelDeadline = setDeadline(() => fail("no answer"), PROBE_TIMEOUT_MS);
      socket.on("error", ({ code, message }: NodeJS.ErrnoException) => {
        if (code === "ECONNREFUSED") refusals++;
        fail(code === "ECONNREFUSED" ? "nothing listens there" : code ?? message);
      });
      socket.on("connect", () => {
        resolve({ address, localHost: socket.localAddress! });
        fail("");
      });
    })
  );
  try {
    return await Promise.any(attempts);
  } catch (error) {
    const tried = (error as AggregateError).errors.slice(0, 4).join(", ") || "no address";
    const message = `The ${what} is gone, or cannot be reached: tried ${tried}`;
    const isRefused = refusals === attempts.length;
    throw Object.defineProperty(new SkeinError("POOL_GONE", message), "isRefused", {
      value: isRefused,
    });
  }
}

/**
 * Runs `handshake` with a pool or program, at whose `address` something has answered. The member
 * that it reaches may die or freeze just then, so a failure is tried again, unless a member has refused.
 */
export async function handshakeWith<T>(
  address: string,
  handshake: () => Promise<T>,
  what = "pool",
): Promise<T> {
  for (let tries = 1, timeouts = 0;; tries++) {
    const startMs = performance.now();
    try {
      return await handshake();
    } catch (error) {
      const causes = (error instanceof AggregateError ? error.errors : [error]).map(messageOf);
      const refusal = causes.find((cause) => /invite|version of Skein/.test(cause));
      if (refusal !== undefined) throw new SkeinError("REFUSED", refusal);
      if (performance.now() - startMs > SLOW_HANDSHAKE_MS) timeouts++;
      if (tries === HANDSHAKE_TRIES || timeouts > 1) {
        const stranger = `what answers at ${describeAddress(address)} is not it (${causes[0]})`;
        throw new SkeinError("REFUSED", `The ${what} is gone: ${stranger}`);
      }
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      if (causes.every((cause) => cause.includes("ECONNREFUSED"))) {
        await firstToAnswer([address], REPLACEMENT_MS).catch(() => {});
      }
    }
  }
}

/**
 * Returns a test of whether the process that now listens at `addresses` has ended. Only an address
 * that has answered can show that, and only if no other answers still. A loopback address that was
 * never the process's own, for one, refuses whether the process lives or not.
 */
export async function watchListener(addresses: string[]): Promise<() => Promise<boolean>> {
  const [answered] = await Promise.allSettled([probe(addresses, "process")]);
  return async () => {
    if (answered.status === "rejected") return false;
    const [own, any] = await Promise.allSettled(
      [[answered.value.address], addresses].map((some) => probe(some, "process")),
    );
    return own.status === "rejected" && own.reason.isRefused && any.status === "rejected";
  };
}
