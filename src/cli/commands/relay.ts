import { earlierInvite, writeInviteFile } from "../../runtime/storage/invite_file.ts";
import { describeAddress } from "../../transport/address.ts";
import { startRelay } from "../../transport/libp2p/host_mesh.ts";
import { newSecret } from "../../transport/invite.ts";
import { complain, onSignals } from "../terminal.ts";

export function prepareRelay(
  { listen, inviteFile }: { listen: string; inviteFile: string },
): () => Promise<number> {
  const earlier = earlierInvite(inviteFile, true);
  const secret = earlier?.secret ?? newSecret();
  return async () => {
    const addresses = (await startRelay(secret, listen)).getMultiaddrs().map(String);
    // The new invite has only the secret and the relay's address. A pool that is started with this
    // file adds its own addresses.
    if (earlier === undefined) {
      writeInviteFile(inviteFile, { secret, addresses: [`${addresses[0]}/p2p-circuit`] });
    }
    complain(`relaying at ${addresses.map(describeAddress).join(", ")}`);
    return await new Promise((resolve) =>
      onSignals({ interrupt: () => resolve(130), terminate: () => resolve(0) })
    );
  };
}
