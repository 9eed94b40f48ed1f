// A script that stands for ssh, and runs the agent on this machine.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { SKEIN } from "./processes.ts";
import { folderWith } from "./projects.ts";

/** A host named `down` refuses the login. The log has the host and the process of each login. */
export function fakeSsh() {
  const folder = folderWith({
    ssh: `port=; if [ "$1" = -p ]; then port=:$2; shift 2; fi
      echo "$1$port $$" >> "$0.log"
      if [ "$1" = down ]; then echo "connection refused" >&2; exit 255; fi
      SSH_CONNECTION="127.0.0.1 1 127.0.0.1 22" exec sh -c "exec $2"`,
  });
  const options = { ssh: `sh '${join(folder, "ssh")}'`, remoteSkein: `'${SKEIN[0]}'` };
  const logins = () =>
    readFileSync(join(folder, "ssh.log"), "utf8").trim().split("\n").map((line) => line.split(" "));
  return {
    options,
    logins,
    folder,
    flags: ["--ssh", options.ssh, "--remote-skein", options.remoteSkein],
  };
}
