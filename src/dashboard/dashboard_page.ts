/// <reference lib="dom" />
import { formatEstimate, type Statistics } from "../stats/estimates.ts";
import { labelOf } from "../pool/status.ts";
import { convergenceChart, histogramChart, rateChart } from "./charts.ts";
import { byId, clock, element, setText, showBar, whole } from "./dom.ts";
import type { DashboardData } from "./servers.ts";

const POLL_MS = 1000;
const HAPPENED = { joined: "joined", left: "left", lost: "was lost", master: "became the master" };

const drawRate = rateChart("chart");
const drawConvergence = convergenceChart("convergence");
const drawHistogram = histogramChart("histogram");

function timeLeft(seconds: number): string {
  if (!Number.isFinite(seconds)) return "–";
  return seconds < 120
    ? `${Math.ceil(seconds)} s`
    : seconds < 7200
    ? `${whole(seconds / 60)} min`
    : `${(seconds / 3600).toFixed(1)} h`;
}

function showStatistics(
  { estimates = [], histogram }: Statistics,
  convergence: DashboardData["convergence"],
): void {
  byId("estimate-section").hidden = estimates.length === 0;
  byId("estimates").replaceChildren(...estimates.map((estimate) => {
    const title = `${estimate.name || "Mean"}, from ${whole(estimate.count)} values`;
    return element(
      "div",
      "",
      element("dt", "", title),
      element("dd", "", formatEstimate(estimate)),
    );
  }));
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
  const { job, done, total, workers, losses, preview, hosts, events } = status;
  const recent = history.slice(-5);
  const rate = recent.reduce((sum, [, rate]) => sum + rate, 0) / (recent.length || 1);
  document.title = `${job} · Skein`;
  setText("job", job);
  setText(
    "done",
    total === null ? `${whole(done)} tasks` : `${whole(done)} of ${whole(total)} tasks`,
  );
  showBar(done, total ?? Infinity);
  byId("left").parentElement!.hidden = total === null;
  setText("rate", rate < 10 ? rate.toFixed(1) : whole(rate));
  setText("left", timeLeft(((total ?? Infinity) - done) / rate));
  setText("workers", whole(workers));
  setText("losses", whole(losses));
  setText("result", preview);
  showStatistics(status, convergence);
  drawRate(history);
  byId("hosts").replaceChildren(
    ...hosts.map(({ id, name, zone, workers, tasks, hasMaster, setAside }) => {
      const tags = [
        ...zone ? [zone] : [],
        ...hasMaster ? ["master"] : [],
        ...setAside ? ["set aside"] : [],
      ].map((tag) => element("span", "tag", tag));
      return element(
        "tr",
        "",
        element("td", "", labelOf({ id, name }, hosts), ...tags),
        element("td", "", whole(workers)),
        element("td", "", whole(tasks)),
      );
    }),
  );
  byId("events").replaceChildren(
    ...events.toReversed().map(({ atMs, type, host }) => {
      const time = element("time", "", clock(atMs));
      return element("li", type, time, element("b", "", host), ` ${HAPPENED[type]}`);
    }),
  );
}

async function poll(): Promise<void> {
  try {
    show(await (await fetch(`/status${location.search}`)).json());
    setText("state", "running");
  } catch {
    setText("state", "ended, or this host has left");
  }
  setTimeout(poll, POLL_MS);
}

poll();
