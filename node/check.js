// Runs `check`. It reaches a site in this process through relays and a socket.

/** @import * as Declared from "./index.d.ts" */
/** @import { Socket } from "node:net" */

const { once } = require("node:events");
const { mkdtemp, open, rm } = require("node:fs/promises");
const { createServer } = require("node:net");
const { tmpdir } = require("node:os");
const { join, resolve } = require("node:path");
const { createInterface } = require("node:readline");
const { CommandError, MS_TO_STOP, start } = require("./command.js");
const { answer } = require("./site.js");

const RELAY = [process.execPath, join(__dirname, "relay.js")];

class Trouble extends Error {
  /** @param {Declared.Report} report */
  constructor(report) {
    super(String(report.trouble));
    this.name = "Trouble";
    // Printed with the error, all the cases would bury its message.
    this.report = report;
    Object.defineProperty(this, "report", { enumerable: false });
  }
}

/**
 * @param {object} site
 * @param {Declared.CheckOptions} options
 * @param {Declared.Environment} env
 */
async function checkSite(site, { origin, args = [], concurrent = false, test, ...unknown }, env) {
  const [stray] = Object.keys(unknown);
  if (stray) throw new TypeError(`checkSite has no option ${stray}: give the command's options in args`);
  if (!origin) throw new TypeError("checkSite needs the site's origin");
  // The user's preloads are not for the relays, which they might keep running or make print.
  const { NODE_OPTIONS, ...plain } = env;
  const words = ["check", "--adapter", `--origin=${origin}`, "--format=json", ...args];
  const report = await serving(site, concurrent, (folder, failure) =>
    run([...words, "--", ...RELAY, folder], plain, failure),
  );
  return conclude(report, test);
}

/**
 * @param {string[]} command
 * @param {Declared.CheckClientOptions} options
 * @param {Declared.Environment} env
 */
async function checkClient(command, { args = [], test, ...unknown }, env) {
  const [stray] = Object.keys(unknown);
  if (stray) throw new TypeError(`checkClient has no option ${stray}: give the command's options in args`);
  if (!Array.isArray(command)) throw new TypeError("give the command as an array of words");
  const words = ["check", "--client", "--format=json", ...args, "--", ...command];
  return conclude(await run(words, env, new AbortController().signal), test);
}

/**
 * @param {Declared.Report} report
 * @param {Declared.CheckOptions["test"]} test
 */
async function conclude(report, test) {
  if (test) await publish(report, test);
  if (report.trouble) throw new Trouble(report);
  return report;
}

/**
 * Serves `site` on a socket in a private folder for a block. The signal tells of a mistake in the site's object.
 * @param {object} site
 * @param {boolean} isConcurrent
 * @param {(folder: string, failure: AbortSignal) => Promise<Declared.Report>} block
 */
async function serving(site, isConcurrent, block) {
  const failure = new AbortController();
  /** @type {Set<Socket>} */
  const relays = new Set();
  /** @type {Promise<unknown>} */
  let last = Promise.resolve();
  const server = createServer((relay) => {
    relays.add(relay);
    // The command may have given this relay up.
    const ignore = () => {};
    const lines = createInterface({ input: relay.on("error", ignore) }).on("error", ignore);
    lines.on("line", (line) => {
      const reply = async () => relay.writable && relay.write(await answer(site, line, !isConcurrent));
      last = (isConcurrent ? reply() : last.then(reply)).catch((error) => failure.abort(error));
    });
  });

  const folder = await mkdtemp(resolve(tmpdir(), "sk-soft-site-"));
  let handle;
  try {
    // The whole path may be too long for an address.
    handle = await open(folder);
    await once(server.listen({ path: `/proc/self/fd/${handle.fd}/socket`, exclusive: true }), "listening");
    return await block(folder, failure.signal);
  } finally {
    server.close();
    for (const relay of relays) relay.destroy();
    await handle?.close();
    await rm(folder, { recursive: true, force: true });
  }
}

/**
 * @param {string[]} words
 * @param {Declared.Environment} env
 * @param {AbortSignal} failure
 * @returns {Promise<Declared.Report>}
 */
async function run(words, env, failure) {
  const { child, output, ended } = start(words, env);
  child.stdin.end();
  failure.addEventListener("abort", () => {
    child.kill();
    setTimeout(() => child.kill("SIGKILL"), MS_TO_STOP).unref();
  });
  // A relay that waits for an answer may hold the command's stderr open.
  child.on("exit", () => failure.aborted && child.stderr.destroy());
  let status = 0;
  try {
    await ended;
  } catch (error) {
    failure.throwIfAborted();
    const hasReport = error instanceof CommandError && (error.status === 1 || error.status === 2);
    if (!hasReport || !output.stdout) throw error;
    status = Number(error.status);
    process.stderr.write(output.stderr);
  }
  failure.throwIfAborted();
  /** @type {Pick<Declared.Report, "steps" | "cases" | "trouble">} */
  const { steps, cases, trouble } = JSON.parse(output.stdout);
  const findings = /** @type {Declared.Finding[]} */ (cases.filter(({ verdict }) => verdict === "finding"));
  return { steps, cases, findings, trouble, status };
}

/**
 * Gives `test` a subtest for each case, and for each step that was not tested.
 * @param {Declared.Report} report
 * @param {NonNullable<Declared.CheckOptions["test"]>} test
 */
async function publish({ cases, steps }, test) {
  for (const { fault, verdict, why, grade, seen, fails } of cases) {
    if (verdict === "finding") {
      const mends = steps.filter((step) => step.cases.includes(fault)).map((step) => step.mend);
      const lines = [`${grade}: ${why}`, seen, ...mends, `To run it alone, add --only=${fault} to args.`];
      await test.test(fault, fails ? {} : { todo: "a finding that is let pass" }, () => {
        throw new Error(lines.filter(Boolean).join("\n"));
      });
    } else {
      await test.test(fault, verdict === "pass" ? {} : { skip: `${verdict}: ${why ?? ""}` }, () => {});
    }
  }
  for (const { name, status, why } of steps) {
    if (status === "not-tested") await test.test(name, { skip: `not tested: ${why}` }, () => {});
  }
}

module.exports = { Trouble, checkClient, checkSite };
