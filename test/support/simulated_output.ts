// A host's output file in the simulator: the production writer, on a file in memory.
import { OutputWriter } from "../../src/pool/files/output_writer.ts";
import { Table } from "../../src/pool/files/row_formats.ts";
import { JobRows } from "../../src/pool/results/job_rows.ts";
import { ResultLog } from "../../src/pool/results/result_log.ts";
import { concat } from "../../src/wire/bytes.ts";

export class MemoryFile {
  name = "the file";

  constructor(text = "") {
    this.bytes = new TextEncoder().encode(text);
  }

  get length() {
    return this.bytes.length;
  }

  get text() {
    return new TextDecoder().decode(this.bytes);
  }

  read = (offset, length) => this.bytes.slice(offset, offset + length);
  append = (bytes) => this.bytes = concat([this.bytes, bytes]);
  replace = (contents) => this.bytes = concat([...contents]);
  reopenIfChanged = () => false;
}

export class SimulatedOutput {
  file = new MemoryFile();

  /** `storage` holds the host's result log. */
  constructor(storage, random) {
    this.rows = new JobRows({}, undefined, undefined, () => new ResultLog(storage).scan());
    this.random = random;
    this.crash();
  }

  /** The writer forgets all, and the file is cut off at any byte. */
  crash() {
    this.file.bytes = this.file.bytes.slice(0, Math.floor(this.random() * this.file.length));
    this.writer = new OutputWriter(this.file, new Table(",", {}), this.rows);
    this.written = 0;
  }

  advance(length) {
    for (const rows of this.rows.between(this.written, length)) this.writer.write(rows);
    this.written = Math.max(this.written, length);
  }

  finish(length) {
    this.advance(length);
    this.writer.finish();
    return this.file.text;
  }
}
