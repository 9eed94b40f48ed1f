/// <reference lib="dom" />
/** The dashboard's three charts. Each returns a function that draws new data. */
import uPlot from "uplot";
import type { Distribution } from "../stats/estimates.ts";
import { byId, clock } from "./dom.ts";
import type { DashboardData } from "./servers.ts";

const HEIGHT = 190;

const colour = (name: string): string => getComputedStyle(document.body).getPropertyValue(name);
const axis = {
  stroke: colour("--faint"),
  grid: { stroke: colour("--line"), width: 1 },
  ticks: { show: false },
};
const line = { stroke: colour("--accent"), width: 2, points: { show: false } };
const fromZero: uPlot.Scale = { range: (_plot, _least, most) => [0, 1.15 * (most || 1)] };
const compact = new Intl.NumberFormat("en-US", { notation: "compact" });
const compactValues: uPlot.Axis.Values = (_plot, values) =>
  values.map((value) => value === null ? "" : compact.format(value));

function chart(id: string, options: Omit<uPlot.Options, "width" | "height">): uPlot {
  const frame = byId(id);
  const size = (): { width: number; height: number } => ({
    width: frame.clientWidth,
    height: HEIGHT,
  });
  const plain = { legend: { show: false }, cursor: { show: false } };
  const plot = new uPlot({ ...size(), ...plain, ...options }, [[], []], frame);
  // A chart's section may be hidden at first.
  new ResizeObserver(() => plot.setSize(size())).observe(frame);
  return plot;
}

export function rateChart(id: string): (history: DashboardData["history"]) => void {
  const plot = chart(id, {
    scales: { y: fromZero },
    axes: [
      {
        ...axis,
        space: 90,
        size: 30,
        values: (_plot, times) => times.map((time) => clock(1000 * time)),
      },
      { ...axis, size: 70 },
    ],
    series: [{}, { ...line, fill: colour("--wash") }],
  });
  return (history) =>
    plot.setData([history.map(([time]) => time), history.map(([, rate]) => rate)]);
}

/** The mean against the number of values, in a band of one standard error on each side. */
export function convergenceChart(id: string): (points: DashboardData["convergence"]) => void {
  const edge = { stroke: "transparent", points: { show: false } };
  const plot = chart(id, {
    scales: { x: { time: false } },
    axes: [
      { ...axis, space: 70, size: 30, values: compactValues },
      {
        ...axis,
        size: 70,
        values: (_plot, means) => means.map((mean) => Number(mean.toPrecision(8))),
      },
    ],
    series: [{}, line, edge, edge],
    bands: [{ series: [2, 3], fill: colour("--wash") }],
  });
  return (points) =>
    plot.setData([
      points.map(({ count }) => count),
      ...[0, 1, -1].map((side) =>
        points.map(({ mean, standardError }) => mean + side * standardError)
      ),
    ]);
}

export function histogramChart(id: string): (histogram: Distribution) => void {
  const plot = chart(id, {
    scales: { x: { time: false }, y: fromZero },
    axes: [{ ...axis, size: 30 }, { ...axis, size: 50, values: compactValues }],
    series: [{}, {
      ...line,
      width: 1,
      fill: colour("--wash"),
      paths: uPlot.paths.stepped!({ align: 1 }),
    }],
  });
  return ({ low, high, counts }) =>
    plot.setData([
      [...counts, 0].map((_, at) => low + (high - low) * at / counts.length),
      [...counts, 0],
    ]);
}
