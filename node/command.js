// Finds the command, and runs it to its end or for the length of a block.

/** @import { Socket } from "node:net" */
/** @import { Environment, Flags } from "./index.js" */

const { spawn, spawnSync } = require("node:child_process");
const { existsSync } = require("node:fs");
const { join } = require("node:path");

const MS_TO_STOP = 60_000;
const BUNDLED = join(__dirname, "bin", "sk-soft");
/** The command that was installed with this module, else the one on PATH. */
const COMMAND = existsSync(BUNDLED) ? BUNDLED : "sk-soft";

/** The package installs on any system, so that a project's other tests run there too. */
function unavailable() {
  const { status, error, stderr } = spawnSync(COMMAND, ["--version"], { encoding: "utf8" });
  if (status === 0) return undefined;
  const cause = error?.message ?? stderr.trim().split("\n")[0];
  const needs = "it needs Linux with glibc, and the package for this processor";
  return `sk-soft cannot run on this ${process.platform} ${process.arch} machine (${cause}); ${needs}`;
}

class CommandError extends Error {
  /**
   * @param {number | string} status
   * @param {string} stderr
   */
  constructor(status, stderr) {
    super(stderr.trim() || `sk-soft ended with status ${status}`);
    this.name = "CommandError";
    this.status = status;
    this.stderr = stderr;
    this.refusal = /^sk-soft: (\w+Error): /.exec(stderr)?.[1] ?? null;
  }
}

/**
 * An object as the command's options. Undefined, null and false leave one out.
 * @param {Flags} flags
 */
function spell(flags) {
  return Object.entries(flags).flatMap(([name, value]) => {
    const option = `--${name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)}`;
    return (value ?? false) === false ? [] : value === true ? option : `${option}=${value}`;
  });
}

/**
 * @param {string[]} words
 * @param {Environment} env
 */
function start(words, env) {
  const child = spawn(COMMAND, words, { env });
  const output = { stdout: "", stderr: "" };
  for (const stream of /** @type {const} */ (["stdout", "stderr"])) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      output[stream] += text;
    });
  }
  // A command that fails before it reads has a better story than the broken pipe.
  child.stdin.on("error", () => {});
  /** @type {Promise<string>} */
  const ended = new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code, signal) => {
      if (code !== 0) return reject(new CommandError(code ?? String(signal), output.stderr));
      if (output.stderr) process.stderr.write(output.stderr);
      resolve(output.stdout);
    });
  });
  return { child, output, ended };
}

/**
 * Gives what the command printed. Its warnings go on to stderr.
 * @param {string[]} words
 * @param {Environment} env
 * @param {string | Uint8Array} input
 */
function run(words, env, input = "") {
  const { child, ended } = start(words, env);
  child.stdin.end(input);
  return ended;
}

/**
 * Gives the first line of a command that then lasts until its input ends, so also if this process is killed.
 * @param {string[]} words
 * @param {Environment} env
 */
async function begin(words, env) {
  const { child, output, ended } = start(words, env);
  /** @type {string} */
  const line = await new Promise((resolve, reject) => {
    child.stdout.on("data", () => output.stdout.endsWith("\n") && resolve(output.stdout));
    ended.then(() => reject(new CommandError(1, output.stderr)), reject);
  });
  // A block that never ends, as in a test that has timed out, must not keep this process alive.
  const handles = [child, .../** @type {Socket[]} */ ([child.stdin, child.stdout, child.stderr])];
  for (const handle of handles) handle.unref();
  const stop = () => {
    child.stdin.end();
    for (const handle of handles) handle.ref();
    const giveUp = () => {
      child.kill("SIGKILL");
      for (const pipe of child.stdio) pipe?.destroy();
    };
    const timer = setTimeout(giveUp, MS_TO_STOP);
    return ended.finally(() => clearTimeout(timer));
  };
  return { child, line, stop };
}

module.exports = { COMMAND, CommandError, MS_TO_STOP, begin, run, spell, start, unavailable };
