// remote.cjs DRIVER BROWSER: a user's browser test, which takes its steps from lines of JSON.

const { execFileSync } = require("node:child_process");
const { createInterface } = require("node:readline");
const { createToken } = require("sk-soft");

const [driver, browser] = process.argv.slice(2);
const which = (name) => execFileSync("which", [name], { encoding: "utf8" }).trim();
const isChromium = browser === "chromium";
const executablePath = which(isChromium ? "chromium" : "firefox-esr");
const OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost";
const args = isChromium ? [OFFLINE, ...(process.getuid() ? [] : ["--no-sandbox"])] : ["--offline"];

const stepsOf = (launched, page) => ({
  goto: async (url) => void (await page.goto(url)),
  evaluate: (expression) => page.evaluate(expression),
  quit: () => launched.close(),
});

const drivers = {
  async playwright() {
    // Later releases send a command that Firefox ESR lacks.
    const channel = isChromium ? undefined : "moz-firefox";
    const launched = await require(isChromium ? "@playwright/test" : "playwright-for-esr")[browser].launch({
      executablePath,
      args,
      channel,
    });
    const target = await launched.newContext();
    const first = await target.newPage();
    let page = first;
    let token;
    return {
      target,
      ...stepsOf(launched, { goto: (url) => page.goto(url), evaluate: (it) => page.evaluate(it) }),
      /** Goes on in a new page of the context, which has a token of its own. */
      async attach_page() {
        page = await target.newPage();
        token = await createToken();
        await token.attach(page);
        return token.home;
      },
      async close_page() {
        await page.close();
        await token.close();
        page = first;
      },
    };
  },
  async puppeteer() {
    const how = { browser: isChromium ? "chrome" : "firefox", executablePath, args };
    const launched = await require("puppeteer-core").launch(how);
    const target = await launched.newPage();
    return { target, ...stepsOf(launched, target) };
  },
  async selenium() {
    const { Driver, Options, ServiceBuilder } = require("selenium-webdriver/chrome");
    const options = new Options().setChromeBinaryPath(executablePath).addArguments("--headless", ...args);
    const target = Driver.createSession(options, new ServiceBuilder(which("chromedriver")).build());
    return {
      target,
      goto: (url) => target.get(url),
      evaluate: (expression) => target.executeScript(`return ${expression}`),
      quit: () => target.quit(),
    };
  },
};

async function main() {
  const { target, ...own } = await drivers[driver]();
  let token;
  let user;
  const steps = {
    ...own,
    async attach(flags) {
      await token?.close();
      token = await createToken();
      user = await token.attach(target, flags);
      return token.home;
    },
    detach: () => user.close(),
    choose: (name, options) => user.choose(name, options),
  };
  try {
    for await (const line of createInterface({ input: process.stdin })) {
      const [step, ...rest] = JSON.parse(line);
      console.log(JSON.stringify((await steps[step](...rest)) ?? null));
    }
  } finally {
    await token?.close();
    await steps.quit();
  }
}

main();
