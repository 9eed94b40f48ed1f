/// <reference lib="dom" />
import {
  formatDiagnostics,
  formatEstimate,
  formatQuantiles,
  type Statistics,
} from "../stats/estimates.ts";
import { formatDuration, labelOf } from "../pool/status.ts";
import { convergenceChart, histogramChart, rateChart } from "./charts.ts";
import { byId, clock, element, hostRow, poll, setText, showBar, whole } from "./dom.ts";
import type { DashboardData } from "./servers.ts";

const HAPPENED = { joined: "joined", left: "left", lost: "was lost", master: "became the master" };

const drawRate = rateChart("chart");
const drawConvergence = convergenceChart("convergence");
const drawHistogram = histogramChart("histogram");

function showStatistics(
  { estimates = [], quantiles = [], histogram }: Statistics,
  convergence: DashboardData["convergence"],
): void {
  const figure = (name: string, count: number, text: string, note?: string): HTMLElement =>
    element(
      "div",
      "",
      element("dt", "", `${name}, from ${whole(count)} values`),
      element("dd", "", text),
      ...note ? [element("dd", "note", note)] : [],
    );
  byId("estimate-section").hidden = estimates.length + quantiles.length === 0;
  byId("converging").hidden = byId("convergence").hidden = estimates.length === 0;
  byId("estimates").replaceChildren(
    ...estimates.map((one) =>
      figure(one.name || "Mean", one.count, formatEstimate(one), formatDiagnostics(one))
    ),
    ...quantiles.map((one) => {
      const [median, ...tail] = formatQuantiles(one);
      return figure(one.name || "Quantiles", one.count, median, tail.join(", "));
    }),
  );
  setText(
    "converging",
    `How ${estimates[0]?.name || "the mean"} has converged, with its standard error`,
  );
  drawConvergence(convergence);
  byId("histogram-section").hidden = histogram === undefined;
  if (histogram === undefined) return;
  const { name, below, above } = histogram;
  const outside = below + above > 0 ? ` (${whole(below)} below, ${whole(above)} above)` : "";
  setText("histogram-name", `Histogram${name && ` of ${name}`}${outside}`);
  drawHistogram(histogram);
}

function show({ status, history, convergence }: DashboardData): void {
  if (status === undefined) return;
  const { job, done, total, rows, workers, losses, preview, hosts, events } = status;
  const recent = history.slice(-5);
  const rate = recent.reduce((sum, [, rate]) => sum + rate, 0) / (recent.length || 1);
  document.title = `${job} · Skein`;
  setText("job", job);
  const tasks = total === null ? `${whole(done)} tasks` : `${whole(done)} of ${whole(total)} tasks`;
  setText("done", rows ? `${whole(rows.done)} of ${whole(rows.total)} rows, ${tasks}` : tasks);
  if (rows && total === null) showBar(rows.done, rows.total);
  else showBar(done, total ?? Infinity);
  byId("left").parentElement!.hidden = total === null;
  setText("rate", rate < 10 ? rate.toFixed(1) : whole(rate));
  const leftMs = 1000 * ((total ?? Infinity) - done) / rate;
  setText("left", Number.isFinite(leftMs) ? formatDuration(leftMs) : "–");
  setText("workers", whole(workers));
  setText("losses", whole(losses));
  setText("result", preview);
  showStatistics(status, convergence);
  drawRate(history);
  byId("hosts").replaceChildren(
    ...hosts.map(({ id, name, zone, workers, tasks, hasMaster, setAside }) => {
      const tags = [zone, hasMaster && "master", setAside && "set aside"];
      return hostRow(labelOf({ id, name }, hosts), tags, [workers, tasks]);
    }),
  );
  byId("events").replaceChildren(
    ...events.toReversed().map(({ atMs, type, host }) => {
      const time = element("time", "", clock(atMs));
      return element("li", type, time, element("b", "", host), ` ${HAPPENED[type]}`);
    }),
  );
}

function showClusterJob({ title, note, text }: NonNullable<DashboardData["job"]>): void {
  document.title = `${title} · Skein`;
  setText("job", title);
  byId("back").hidden = false;
  byId("note-section").hidden = note === "";
  setText("note", note);
  // Replacing the text would undo what the reader has selected.
  if (byId("text").textContent !== text) setText("text", text);
}

poll((data: DashboardData) => {
  document.body.classList.toggle("no-pool", data.job !== undefined && data.status === undefined);
  show(data);
  setText("state", data.job?.state ?? "running");
  if (data.job !== undefined) showClusterJob(data.job);
}, "ended, or this host has left");
