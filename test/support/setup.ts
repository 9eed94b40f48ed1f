// Builds and installs the package once, for all the tests of a run.
import { installedProject } from "../../scripts/install.ts";

export default function setup() {
  installedProject();
}
