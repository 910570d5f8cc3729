// A FIDO2 security key made of files, for tests. Everything here calls the `sk-soft` command, and
// index.d.ts describes it.

/** @import * as Declared from "./index.d.ts" */

const { mkdtemp, rm } = require("node:fs/promises");
const { tmpdir } = require("node:os");
const { delimiter, dirname, isAbsolute, join, resolve } = require("node:path");
const { attach } = require("./browser.js");
const { Trouble, checkClient, checkSite } = require("./check.js");
const { COMMAND, CommandError, begin, run, spell, unavailable } = require("./command.js");
const { Busy, Refused, raiseForStatus, serve } = require("./site.js");

/** Stands where a client would: it reports its environment, and waits to be let go. */
const CLIENT = "process.stdout.write(JSON.stringify(process.env) + '\\n'); process.stdin.resume()";

class FaultNotFired extends Error {
  /** @override */
  name = "FaultNotFired";
}

/**
 * This process's environment, made to lead to the command and to the token in `home`.
 * @param {string} home
 */
async function environmentFor(home) {
  const env = /** @type {Declared.Environment} */ ({ ...process.env });
  if (isAbsolute(COMMAND)) env.PATH = [dirname(COMMAND), env.PATH ?? "/usr/bin:/bin"].join(delimiter);
  const lines = await run(["--home", home, "env", "--plain", "--clean"], env);
  for (const [, name = "", value = ""] of lines.matchAll(/(\w+)=([^\n]*)\n/g)) {
    if (value) env[name] = value;
    else delete env[name];
  }
  return env;
}

/**
 * An object would keep one of two members of the same name, and so undo `damage=repeat:...`.
 * @param {string} text
 */
function parseResponse(text) {
  /** @param {string} json */
  const colons = (json) => json.replace(/"(?:[^"\\]|\\.)*"/g, "").split(":").length;
  let response;
  try {
    response = JSON.parse(text);
  } catch (cause) {
    throw new SyntaxError("the response is no JSON; use webauthnText for this damage", { cause });
  }
  if (colons(JSON.stringify(response)) < colons(text)) {
    throw new Error("an object cannot hold a repeated member; use webauthnText");
  }
  return response;
}

/** @type {typeof Declared.createToken} */
async function createToken() {
  const folder = await mkdtemp(resolve(tmpdir(), "sk-soft-token-"));
  const remove = () => rm(folder, { recursive: true, force: true });
  // Under `sk-soft check`, only its token gets the faults.
  const home = process.env.SK_SOFT_CHECK || join(folder, "token");
  const own = await environmentFor(home).catch(async (error) => {
    await remove();
    const why = unavailable();
    throw why ? Object.assign(error, { message: why }) : error;
  });
  /** The environments of the blocks that are running, innermost last. @type {Declared.Environment[]} */
  const blocks = [];
  /** @type {Declared.User[]} */
  const users = [];
  /** @type {FaultNotFired | undefined} */
  let miss;

  /**
   * @param {Error} error
   * @param {ErrorOptions} [options]
   * @returns {never}
   */
  function missed(error, options) {
    miss = new FaultNotFired(error.message, options);
    throw miss;
  }

  /**
   * Runs a block with the environment that `sk-soft WORDS` gives to its command.
   * @template Result
   * @param {string[]} words
   * @param {Declared.Block<Declared.Environment, Result>} block
   */
  async function aroundClient(words, block) {
    if (typeof block !== "function") throw new TypeError("give the options, if only {}, and then the block");
    // The user's preloads are not for the stand-in, which they might keep running or make print.
    const { NODE_OPTIONS, ...outer } = token.env;
    const { line, stop } = await begin([...words, "--", process.execPath, "-e", CLIENT], outer);
    let env;
    try {
      env = { ...JSON.parse(line), ...(NODE_OPTIONS && { NODE_OPTIONS }) };
      blocks.push(env);
      return await block(env);
    } finally {
      if (env) blocks.splice(blocks.indexOf(env), 1);
      await stop();
    }
  }

  /** @type {Declared.Token} */
  const token = {
    home,
    get env() {
      return blocks.at(-1) ?? own;
    },
    run: (...words) => run(words, token.env),
    journal: async () => JSON.parse(await token.run("log", "--json")),
    keys: async () => JSON.parse(await token.run("key", "list", "--json")),
    addKey: async (flags = {}) => (await token.run("key", "add", ...spell(flags))).trimEnd(),
    addPasskey: async (flags) => JSON.parse(await token.run("passkey", "add", ...spell({ ...flags }))),
    passkeys: async (rpId) => JSON.parse(await token.run("passkey", "list", ...spell({ rpId }))),
    webauthnCreate: (options, flags) => token.webauthnText("create", options, flags).then(parseResponse),
    webauthnGet: (options, flags) => token.webauthnText("get", options, flags).then(parseResponse),

    async webauthnText(ceremony, options, flags) {
      const text =
        typeof options === "string" || options instanceof Uint8Array ? options : JSON.stringify(options);
      return (await run(["webauthn", ceremony, ...spell(flags)], token.env, text)).slice(0, -1);
    },

    async attach(target, flags = {}) {
      const user = await attach(target, flags, token.env);
      users.push(user);
      return user;
    },

    checkSite: (site, options) => checkSite(site, options, token.env),
    checkClient: (command, options = {}) => checkClient(command, options, token.env),

    async fault(held, block) {
      const { fault, ...flags } = typeof held === "string" ? { fault: held } : held;
      const { stop } = await begin(["fault", "hold", ...spell(flags), "--", fault], token.env).catch(missed);
      const [outcome] = await Promise.allSettled([(async () => block())()]);
      // What the block threw may be the refusal that the test expects, which proves nothing without the fault.
      const options = outcome.status === "rejected" ? { cause: outcome.reason } : {};
      await stop().catch((error) => missed(error, options));
      if (outcome.status === "rejected") throw outcome.reason;
      return outcome.value;
    },

    // Not `auto`, since tests that run side by side all see a key on uhid.
    device: ({ transport = "preload", ...flags }, block) =>
      aroundClient(["device", ...spell({ transport, ...flags })], block),

    postgres({ connect = true, ...flags }, block) {
      const relay = connect ? ["--", COMMAND, "pg", "connect"] : [];
      return aroundClient(["pg", "sandbox", ...spell(flags), ...relay], block);
    },

    sshd({ settings = [], ...flags }, block) {
      const options = settings.map((setting) => `--option=${setting}`);
      return aroundClient(["sshd", ...options, ...spell(flags)], block);
    },

    agent: (flags, block) => aroundClient(["agent", ...spell(flags)], block),

    async close() {
      await Promise.all(users.map((user) => user.close())).finally(remove);
      if (miss) throw miss;
    },
  };
  return token;
}

/** @type {typeof Declared.withToken} */
async function withToken(block) {
  const token = await createToken();
  let result;
  try {
    result = await block(token);
  } catch (error) {
    const journal = await token.run("log").catch(String);
    process.stderr.write(`sk-soft journal:\n${journal || "The token got no request.\n"}`);
    // The block's own error goes first.
    await token.close().catch(() => {});
    throw error;
  }
  await token.close();
  return result;
}

module.exports = {
  Busy,
  CommandError,
  FaultNotFired,
  Refused,
  Trouble,
  createToken,
  raiseForStatus,
  serve,
  unavailable,
  withToken,
};
