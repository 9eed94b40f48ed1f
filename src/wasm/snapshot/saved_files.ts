/** A rank's open files across a snapshot. Their contents go back in another way, with the folder. */
import { SkeinError } from "../../wire/errors.ts";
import type { ModuleHost } from "../host.ts";
import type { Descriptor, OpenFiles } from "../wasi/file_calls.ts";

function filesIn({ descriptors }: OpenFiles): (Descriptor & { kind: "file" })[] {
  return [...descriptors.values()].filter((descriptor) => descriptor.kind === "file");
}

/** Follows the files that have been renamed. Resolves to an obstacle if one has no name any more. */
export async function locateFiles(host: ModuleHost, files: OpenFiles): Promise<string | undefined> {
  for (const descriptor of filesIn(files)) {
    const { path } = await host.files({ type: "locate", file: descriptor.file });
    if (path === undefined) return `keeps ${descriptor.path} open, which has been removed`;
    descriptor.path = path;
  }
  return undefined;
}

export async function reopenFiles(host: ModuleHost, files: OpenFiles): Promise<void> {
  for (const descriptor of filesIn(files)) {
    const { path } = descriptor;
    const mode = { ...descriptor.mode, creates: false, isExclusive: false, truncates: false };
    const { file, error = "EISDIR", notice = error } = await host.files({
      type: "open",
      path,
      mode,
    });
    if (file === undefined) {
      throw new SkeinError(
        "UNRECOVERABLE",
        `Cannot recover: ${path} does not open again: ${notice}`,
      );
    }
    descriptor.file = file;
  }
}
