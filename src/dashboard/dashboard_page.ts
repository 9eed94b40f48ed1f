/// <reference lib="dom" />
import uPlot from "uplot";
import { byId, element, setText, whole } from "./dom.ts";
import type { DashboardData } from "./servers.ts";

const POLL_MS = 1000;
const HAPPENED = { joined: "joined", left: "left", lost: "was lost", master: "became the master" };

const frame = byId("chart");
const colour = (name: string): string => getComputedStyle(frame).getPropertyValue(name);
const axis = {
  stroke: colour("--faint"),
  grid: { stroke: colour("--line"), width: 1 },
  ticks: { show: false },
};
const size = (): { width: number; height: number } => ({ width: frame.clientWidth, height: 190 });
const chart = new uPlot(
  {
    ...size(),
    legend: { show: false },
    cursor: { show: false },
    scales: { y: { range: (_plot, _least, most) => [0, 1.15 * (most || 1)] } },
    axes: [{
      ...axis,
      space: 90,
      size: 30,
      values: (_plot, times) => times.map((time) => clock(1000 * time)),
    }, { ...axis, size: 70 }],
    series: [{}, {
      stroke: colour("--accent"),
      fill: colour("--wash"),
      width: 2,
      points: { show: false },
    }],
  },
  [[], []],
  frame,
);
addEventListener("resize", () => chart.setSize(size()));

function clock(ms: number): string {
  return new Date(ms).toLocaleTimeString("en-GB");
}

function timeLeft(seconds: number): string {
  if (!Number.isFinite(seconds)) return "–";
  return seconds < 120
    ? `${Math.ceil(seconds)} s`
    : seconds < 7200
    ? `${whole(seconds / 60)} min`
    : `${(seconds / 3600).toFixed(1)} h`;
}

function show({ status, history }: DashboardData): void {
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
  if (total) byId<HTMLProgressElement>("bar").value = done / total;
  setText("rate", rate < 10 ? rate.toFixed(1) : whole(rate));
  setText("left", timeLeft(((total ?? Infinity) - done) / rate));
  setText("workers", whole(workers));
  setText("losses", whole(losses));
  setText("result", preview);
  chart.setData([history.map(([time]) => time), history.map(([, rate]) => rate)]);
  byId("hosts").replaceChildren(...hosts.map(({ name, zone, workers, tasks, hasMaster }) => {
    const tags = [...zone ? [zone] : [], ...hasMaster ? ["master"] : []].map((tag) =>
      element("span", "tag", tag)
    );
    return element(
      "tr",
      "",
      element("td", "", name, ...tags),
      element("td", "", whole(workers)),
      element("td", "", whole(tasks)),
    );
  }));
  byId("events").replaceChildren(
    ...events.toReversed().map(({ atMs, type, host }) =>
      element(
        "li",
        type,
        element("time", "", clock(atMs)),
        element("b", "", host),
        ` ${HAPPENED[type]}`,
      )
    ),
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
