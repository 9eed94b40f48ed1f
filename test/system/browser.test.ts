import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import {
  childrenOf,
  DRAWS,
  DRAWS_JOB,
  expectedSums,
  FAST_BITS,
  FAST_BITS_JOB,
  jobFile,
  joiner,
  openJob,
  SUMS,
  workspace,
} from "../support/pools.ts";
import { lastJson, skein } from "../support/processes.ts";
import { compiled } from "../support/compiled.ts";
import { clusterFiles } from "../support/clusters.ts";

async function openBrowser() {
  const executablePath = process.env.CHROMIUM ??
    execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const args = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
  ];
  const browser = await chromium.launch({ executablePath, args });
  onTestFinished(() => browser.close());
  const [requests, errors] = [[], []];
  const open = async (url) => {
    const page = await browser.newPage({ viewport: { width: 1000, height: 860 } });
    page.on("request", (request) => requests.push(request.url())).on(
      "websocket",
      (socket) => requests.push(socket.url()),
    );
    page.on("pageerror", (error) => errors.push(error.message));
    await page.goto(url);
    return page;
  };
  return { open, requests, errors };
}

/** Set SCREENSHOTS to a folder to keep pictures of the pages. */
const picture = (page, name) =>
  process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, name) });

test("a tab asks, works and is closed in mid-task; the bits are the same; the dashboard shows it", async () => {
  const { pool, inviteFile } = await openJob([
    "--workers",
    "0",
    "--browser",
    "--dashboard",
    "--failure-timeout",
    "3s",
  ], ["1200", "20"]);
  await pool.until(/a browser can join/);
  const [[, dashboardUrl]] = await pool.until(/dashboard is at (\S+)/);
  const { open, requests, errors } = await openBrowser();
  const link = readFileSync(`${inviteFile}.link`, "utf8").trim();
  const tab = await open(link);
  await tab.getByLabel("Name that others see").fill("<b>x</b>");
  await picture(tab, "tab_asking.png");
  expect(requests.filter((url) => url.startsWith("ws"))).toEqual([]);

  await tab.getByRole("button", { name: "Start computing" }).click();
  await tab.locator("#mine", { hasText: /^[\d,]{2,}$/ }).waitFor();
  await tab.getByRole("button", { name: "Stop" }).click();
  const dashboard = await open(dashboardUrl);
  await dashboard.getByText("<b>x</b> left").waitFor();
  await tab.getByRole("button", { name: "Start computing" }).click();
  await dashboard.getByRole("cell", { name: "<b>x</b>" }).waitFor();
  await tab.locator("#mine", { hasText: /^[\d,]{3,}$/ }).waitFor();
  await picture(tab, "tab_working.png");
  await picture(dashboard, "dashboard_test.png");
  expect(await dashboard.locator("#hosts b").count()).toBe(0);
  expect(await dashboard.locator("#result").textContent()).toMatch(/count: [1-9]/);
  expect(await dashboard.locator("#chart canvas").count()).toBe(1);
  await tab.close();

  for (const path of ["/", "/status", "/status?token=0"]) {
    expect((await fetch(new URL(path, dashboardUrl))).status).toBe(403);
  }
  joiner(inviteFile, ["--workers", "4"]);
  expect(lastJson(await pool.ended).result).toEqual(expectedSums(1200));
  expect(
    requests.filter((url) =>
      !/^(blob:)?(http|ws):\/\/127\.0\.0\.1:/.test(url) || url.split("#")[0].includes("skein1")
    ),
  ).toEqual([]);
  expect(errors).toEqual([]);
});

test("code in a tab cannot reach the network, and the tab shows the result", async () => {
  const job = jobFile(
    `{ math: "portable", tasks: 1, run: () => fetch(location.origin).then(() => "reached", () => "blocked") }`,
  );
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], [], job);
  const tab = await startTab(pool, inviteFile);
  await tab.getByText('The job is done: ["blocked"]').waitFor();
});

test("a tab returns a result that is far larger than a WebSocket message may be", async () => {
  const job = jobFile(`{
    math: "portable", tasks: 1, initial: 0,
    run: () => new Uint8Array(5e6).fill(1),
    reduce: (sum, bytes) => bytes.reduce((a, b) => a + b, sum),
  }`);
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], [], job);
  await startTab(pool, inviteFile);
  expect(lastJson(await pool.ended).result).toBe(5e6);
});

async function startTab(pool, inviteFile) {
  await pool.until(/a browser can join/);
  const tab = await (await openBrowser()).open(readFileSync(`${inviteFile}.link`, "utf8").trim());
  await tab.getByRole("button", { name: "Start computing" }).click();
  return tab;
}

test("a C program's task begins in a tab, and goes on elsewhere once that is closed", async () => {
  const { cwd, start, run } = workspace();
  const task = ["--tasks", "1", "--", compiled("unaware.c"), "chain", "400"];
  const calm = await run(["map", ...task, "0"]);
  const pool = start([
    ..."map --workers 0 --browser --invite-file invite --journal state".split(" "),
    ...["--checkpoint-interval", "100ms", ...task, "10000"],
  ]);
  const tab = await startTab(pool, join(cwd, "invite"));
  await expect.poll(() => readdirSync(join(cwd, "state")), { timeout: 60_000 })
    .toContain("journal.task-0");
  await tab.close();
  const { stderr } = await run("join --workers 1 --invite-file invite");
  expect(stderr.match(/^step \d+/m)[0]).not.toBe("step 0");
  expect((await pool.ended).stdout).toBe(calm.stdout);
});

test("a tab computes a C program's tasks with the same bits", async () => {
  const { cwd, start, run } = workspace();
  const tasks = ["--tasks", "20", "--", compiled("unaware.c"), "mc", "{index}"];
  const pool = start(["map", "--workers", "0", "--browser", "--invite-file", "invite", ...tasks]);
  await startTab(pool, join(cwd, "invite"));
  const { stdout } = await pool.ended;
  expect(stdout).toMatch(/^(total \d+\n){20}$/);
  expect(stdout).toBe((await run(["map", ...tasks])).stdout);
});

test.each(["simd", "plain"])("rng and random (%s) have the known bits in a tab", async (engine) => {
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], [engine], DRAWS_JOB);
  await startTab(pool, inviteFile);
  expect(lastJson(await pool.ended).result).toMatchObject(DRAWS);
});

test("the fast functions and Sobol points have the known bits in a tab", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], [], FAST_BITS_JOB);
  await startTab(pool, inviteFile);
  expect(lastJson(await pool.ended).result).toEqual([FAST_BITS]);
});

test("the dashboard shows a sketch's quantiles and shape, and the diagnostics of chains", async () => {
  const job = jobFile(
    `{ tasks: Infinity, reduce: merge, until: () => false, async run(_, { rng }) {
      await new Promise((resolve) => setTimeout(resolve, 200));
      const draws = rng.fillNormal(new Float64Array(2000));
      return { loss: sketch(draws), x: add(chains(), draws) };
    } }`,
    `import { add, chains, merge, sketch } from "skein-mpi/stats";`,
  );
  const pool = skein(["pool", "--workers", "1", "--dashboard", job]);
  const [[, url]] = await pool.until(/dashboard is at (\S+)/);
  const { open, errors } = await openBrowser();
  const page = await open(url);
  const hasText = /R-hat [01]\.\d+, effective size \d+loss, from .*median .*99\.9% [23]\./;
  await page.locator("#estimates", { hasText }).waitFor();
  expect(await page.locator("#histogram canvas").isVisible()).toBe(true);
  await picture(page, "dashboard_sketch.png");
  await pool.until(/x -?0\.\d+ ± [\d.]+ \(R-hat .*\), loss \(median .*, [\d,]+ tasks/);
  expect(errors).toEqual([]);
});

test("a tab is sent data of many chunks", async () => {
  const job = jobFile(`{
    math: "portable", tasks: 1, data: () => new Uint8Array(2e7).map((_, at) => at % 251),
    run: (_, { data }) => data.length === 2e7 && data.every((byte, at) => byte === at % 251),
  }`);
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], [], job);
  await startTab(pool, inviteFile);
  expect(lastJson(await pool.ended).result).toEqual([true]);
});

test("the dashboard of a job with until shows its estimate, convergence and histogram, and no bar", async () => {
  const pool = skein(["pool", "--workers", "1", "--dashboard", "examples/asian.ts", "0"]);
  const [[, url]] = await pool.until(/dashboard is at (\S+)/);
  const { open, errors } = await openBrowser();
  const page = await open(url);
  await page.locator("#estimates", { hasText: /price, from [\d,]+ values5\.8\d+ ± 0\.00[1-3]\d/ })
    .waitFor({ timeout: 90_000 });
  await picture(page, "dashboard.png");
  const areShown = (...ids) => Promise.all(ids.map((id) => page.locator(id).isVisible()));
  expect(await areShown("#convergence canvas", "#histogram canvas", "#bar", "#left")).toEqual([
    true,
    true,
    false,
    false,
  ]);
  const { convergence, status } = await (await fetch(url.replace("/?", "/status?"))).json();
  expect(convergence.at(-1).standardError).toBeLessThan(convergence[0].standardError / 2);
  expect(status.histogram).toMatchObject({ name: "averages", low: 60, high: 160 });
  await page.setViewportSize({ width: 380, height: 860 });
  await expect.poll(() => page.evaluate("document.documentElement.scrollWidth")).toBe(380);
  await picture(page, "dashboard_narrow.png");
  expect(errors).toEqual([]);
});

test("a tab goes on doing tasks when the master's node is replaced", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], ["600", "10"]);
  const tab = await startTab(pool, inviteFile);
  await tab.locator("#mine", { hasText: /^[\d,]{2,}$/ }).waitFor();
  for (const node of childrenOf(pool.pid)) process.kill(node, "SIGKILL");
  await pool.until(/master's node was killed/);
  expect(lastJson(await pool.ended).result).toEqual(expectedSums(600));
});

test("a tab stays in a cluster from job to job, and the cluster's pages show them", async () => {
  const cluster = clusterFiles();
  const host = await cluster.found("<b>lab-1</b>", ["--workers", "0", "--browser", "--dashboard"]);
  await host.until(/a browser can join/);
  const [[, dashboardUrl]] = await host.until(/dashboard is at (\S+)/);
  const { open, errors } = await openBrowser();
  const tab = await open(readFileSync(`${cluster.invite}.link`, "utf8").trim());
  await tab.click("#start");
  await tab.getByText("Waiting for a job").waitFor();
  for (const count of [20, 30]) {
    const job = cluster.run(["pool", "--json", "--cluster", cluster.key, SUMS, String(count)]);
    expect(lastJson(await job.ended).result).toEqual(expectedSums(count));
  }
  await cluster.detach(["run", "-n", "3", jobFile("() => {}")]);
  await cluster.detach(["pool", SUMS, "5000", "20"]);
  const page = await open(dashboardUrl);
  await page.getByText(/Tasks: [1-9][\d,]+ of 5,000/).waitFor();
  expect(await page.locator("#jobs .tag").allTextContents()).toEqual([
    "waiting",
    "running",
    "done",
    "done",
  ]);
  expect(await page.locator("#hosts td").first().textContent()).toBe("<b>lab-1</b>");
  await picture(page, "cluster.png");
  await page.setViewportSize({ width: 360, height: 860 });
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
  await picture(page, "cluster_narrow.png");
  await page.locator("#jobs a").nth(1).click();
  await page.getByText(/of 5,000 tasks/).waitFor();
  await picture(page, "cluster_job.png");
  await page.click("#back");
  await page.locator("#jobs a").nth(3).click();
  await page.getByText(String(expectedSums(20).sum)).waitFor();
  await picture(page, "cluster_result.png");
  expect(errors).toEqual([]);
});
