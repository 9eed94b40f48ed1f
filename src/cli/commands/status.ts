import { describeStatus } from "../../pool/supervisor/progress_display.ts";
import { newNodeId, type QueryAnswer } from "../../pool/node/live_member.ts";
import { firstToAnswer, handshakeWith } from "../../runtime/hosts/tcp_probe.ts";
import { printable } from "../../runtime/process/stdio.ts";
import { relayOf } from "../../transport/address.ts";
import { startMesh } from "../../transport/libp2p/host_mesh.ts";
import { formatInvite } from "../../transport/invite.ts";
import { SkeinError } from "../../wire/errors.ts";
import { inviteFrom } from "../invite.ts";
import { toJson } from "../../runtime/storage/json.ts";
import { print } from "../terminal.ts";

export interface StatusFlags {
  inviteFile?: string;
  printInvite?: boolean;
  json?: boolean;
}

export function prepareStatus(words: string[], flags: StatusFlags): () => Promise<number> {
  const { secret, addresses, kind } = inviteFrom(words, flags.inviteFile);
  if (kind !== undefined) {
    throw new TypeError(
      `That invite is to a ${kind}, and status is for pools. To see what a program waits for, send SIGUSR2 to its command`,
    );
  }
  return async () => {
    const { address } = await firstToAnswer(addresses);
    const mesh = await startMesh(newNodeId(), {
      secret,
      relay: addresses.map(relayOf).find(Boolean),
    });
    const query = (): Promise<unknown> => mesh.query([...new Set([address, ...addresses])], {});
    const { partition, status } = await handshakeWith(address, query) as QueryAnswer;
    if (flags.printInvite) print(formatInvite({ secret, addresses: partition.addresses.flat() }));
    else if (status === undefined) {
      throw new SkeinError("NO_MASTER", "The pool has no master at the moment");
    } else print(flags.json ? toJson(status) : describeStatus(status).map(printable).join("\n"));
    return 0;
  };
}
