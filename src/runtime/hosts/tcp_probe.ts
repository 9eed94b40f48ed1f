import { connect } from "node:net";
import { describeAddress, isWebSocket, splitMultiaddr } from "../../transport/address.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";

const PROBE_TIMEOUT_MS = 4000;

const RETRY_MS = 250;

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
  const attempts = addresses.filter((address) => !isWebSocket(address)).map((address) =>
    new Promise<{ address: string; localHost: string }>((resolve, reject) => {
      const socket = connect(splitMultiaddr(address));
      const fail = (cause: string): void => {
        clearTimeout(timer);
        socket.destroy();
        reject(`${describeAddress(address)} (${cause})`);
      };
      const timer = setTimeout(() => fail("no answer"), PROBE_TIMEOUT_MS);
      socket.on(
        "error",
        ({ code, message }: NodeJS.ErrnoException) =>
          fail(code === "ECONNREFUSED" ? "nothing listens there" : code ?? message),
      );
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
    throw new SkeinError("POOL_GONE", `The ${what} is gone, or cannot be reached: tried ${tried}`);
  }
}

/** Why a pool or program did not let this node in, though something answered at `address`. */
export function refusalFrom(address: string, error: unknown, what = "pool"): SkeinError {
  const causes = (error instanceof AggregateError ? error.errors : [error]).map(messageOf);
  const ours = causes.find((cause) => /invite|version of Skein/.test(cause));
  return new SkeinError(
    "REFUSED",
    ours ??
      `The ${what} is gone: what answers at ${describeAddress(address)} is not it (${causes[0]})`,
  );
}
