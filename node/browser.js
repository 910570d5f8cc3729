// Joins a browser's pages to `sk-soft browser serve`.

/** @import { Socket } from "node:net" */
/** @import { Environment, Flags, User } from "./index.js" */
/** @typedef {(request: object) => Promise<string>} Ask */

const { createInterface } = require("node:readline");
const { CommandError, begin, spell } = require("./command.js");

/** The process of each attached context, page or driver. It is that of whichever token came last. */
const servers = /** @type {WeakMap<object, { ask: Ask, close(): Promise<void> }>} */ (new WeakMap());
/** Playwright takes a binding only once for a context and all its pages, so it is always the context's. */
const bindings = /** @type {WeakMap<object, Promise<unknown>>} */ (new WeakMap());

/**
 * Starts the process. It ends with `close`, or with this one.
 * @param {Flags} flags
 * @param {Environment} env
 */
async function serve(flags, env) {
  const { child, line, stop } = await begin(["browser", "serve", ...spell(flags)], env);
  const replies = /** @type {Socket} */ (child.stdout.removeAllListeners("data"));
  /** @type {Map<number, (reply: { answer?: string, error?: string }) => void>} */
  const waiting = new Map();
  const ENDED = { error: "sk-soft browser serve has ended" };
  let lastId = 0;
  /** @type {Promise<unknown> | undefined} */
  let stopped;
  createInterface({ input: replies })
    .on("line", (text) => {
      const reply = JSON.parse(text);
      waiting.get(reply.id)?.(reply);
    })
    .on("close", () => {
      for (const settle of waiting.values()) settle(ENDED);
    });
  /** @type {Ask} */
  const ask = (request) =>
    new Promise((resolve, reject) => {
      if (stopped || replies.readableEnded) throw new CommandError(1, ENDED.error);
      const id = ++lastId;
      waiting.set(id, ({ answer = "", error }) => {
        waiting.delete(id);
        if (!waiting.size && !stopped) replies.unref();
        if (error) reject(new CommandError(1, error));
        else resolve(answer);
      });
      replies.ref();
      child.stdin.write(`${JSON.stringify({ id, ...request })}\n`);
    });
  async function close() {
    stopped ??= stop();
    await stopped;
  }
  return { script: /** @type {string} */ (JSON.parse(line).script), ask, close };
}

/**
 * Gives the script its relay, and every later page the script.
 * @param {any} target
 * @param {string} script
 */
async function bind(target, script) {
  /** @type {(attached: object, frame: any, message: unknown) => unknown} */
  const relay = (attached, frame, message) => {
    const frames = [];
    for (let above = frame; above; above = above.parentFrame()) frames.push(above.url());
    return servers.get(attached)?.ask({ do: "relay", frames, message: String(message) });
  };
  if (target.exposeBinding) {
    const context = target.context?.() ?? target;
    /** @type {(source: any, message: unknown) => unknown} */
    const binding = ({ page, frame }, message) => relay(servers.has(page) ? page : context, frame, message);
    if (!bindings.has(context)) bindings.set(context, context.exposeBinding("skSoftRelay", binding));
    await bindings.get(context);
    await target.addInitScript(script);
  } else {
    // Puppeteer does not say which frame calls, but it knows that of a node.
    /** @type {(message: unknown, document: any) => unknown} */
    const exposed = (message, document) => relay(target, document.frame, message);
    await target.exposeFunction("skSoftRelay", exposed);
    await target.evaluateOnNewDocument(script);
  }
}

/**
 * @param {any} target
 * @param {string} script
 */
async function runInEveryFrame(target, script) {
  // A page that is attached by itself has a user of its own.
  const pages = target.pages?.().filter((/** @type {object} */ page) => !servers.has(page)) ?? [target];
  const frames = pages.flatMap((/** @type {any} */ page) => page.frames());
  // A lazy frame has no URL yet, and a script would wait until it loads. Any frame may go away.
  await Promise.allSettled(frames.map((/** @type {any} */ frame) => frame.url() && frame.evaluate(script)));
}

/**
 * The option by which the process reaches the pages of Selenium's driver by itself.
 * @param {any} driver
 */
async function addressOf(driver) {
  if (!driver?.getCapabilities) {
    throw new TypeError("attach takes Playwright's context or page, Puppeteer's page or Selenium's driver");
  }
  const capabilities = await driver.getCapabilities();
  const devtools = capabilities.get("goog:chromeOptions")?.debuggerAddress;
  // Behind a Selenium Grid, that address is another machine's.
  if (devtools && !capabilities.has("se:cdp")) return { devtools };
  const bidi = capabilities.get("webSocketUrl");
  if (typeof bidi !== "string")
    throw new Error("the driver has no WebDriver BiDi: call options.enableBidi()");
  return { bidi };
}

/**
 * @param {any} target
 * @param {Flags} flags
 * @param {Environment} env
 * @returns {Promise<User>}
 */
async function attach(target, flags, env) {
  const address = target?.exposeFunction ? undefined : await addressOf(target);
  const earlier = servers.get(target);
  await earlier?.close();
  const { script, ask, close } = await serve({ ...address, ...flags }, env);
  servers.set(target, { ask, close });
  if (!address) {
    // Whoever closes the user or the token later hears of a failure.
    target.once("close", () => close().catch(() => {}));
    if (!earlier) await bind(target, script);
    await runInEveryFrame(target, script);
  }
  return {
    async choose(user, { autofill } = {}) {
      const chosen = await ask({ do: "choose", user, autofill });
      if (!address) await runInEveryFrame(target, chosen);
    },
    close,
  };
}

module.exports = { attach };
