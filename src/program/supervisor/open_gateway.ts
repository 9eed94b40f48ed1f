/** Joins a program's nodes to the gateway through which other programs connect to it. */
import type { GatewayIo, InterJobGateway } from "../connect/inter_job_gateway.ts";
import type { LaunchSettings } from "../launch_settings.ts";
import type { AdmittedNodes } from "./admitted_nodes.ts";
import type { NodeProcesses } from "./node_processes.ts";

export async function openGateway(
  own: Pick<GatewayIo, "programId" | "listening" | "ports">,
  { secret, timeoutMs }: LaunchSettings,
  processes: NodeProcesses,
  admitted: AdmittedNodes,
): Promise<InterJobGateway> {
  // It needs libp2p, which a supervisor otherwise need not load.
  const { InterJobGateway } = await import("../connect/inter_job_gateway.ts");
  return new InterJobGateway({
    ...own,
    timeoutMs,
    async introduceSelf() {
      await processes.open(admitted.live);
      const { live } = admitted;
      const addresses = processes.addresses.filter(([node]) => live.includes(node));
      const children = live.filter((node) => !processes.specOf(node).host.isRemote);
      return { secret, addresses, children };
    },
    async introduce(introduction): Promise<void> {
      await processes.open(admitted.live);
      await admitted.askAll({ type: "introduce", introduction });
    },
    markDead: (node, confirmed) => processes.broadcast({ type: "dead", node, confirmed }),
  });
}
