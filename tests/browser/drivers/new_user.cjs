// new_user.cjs BROWSER SITE: registers on the example site and logs in with no name, in a running Chromium.

const assert = require("node:assert/strict");
const { connect } = require("puppeteer-core");
const { withToken } = require("sk-soft");

const [browserURL, site] = process.argv.slice(2);

withToken(async (token) => {
  const browser = await connect({ browserURL });
  const context = await browser.createBrowserContext();
  try {
    const page = await context.newPage();
    await token.attach(page);
    await page.goto(site);
    const name = crypto.randomUUID();
    for (const [button, typed, answer] of [
      [0, name, "Registered"],
      [1, "", "Logged in"],
    ]) {
      const said = await page.evaluate(press, button, typed);
      assert.equal(said, `${answer} as ${name}`);
    }
  } finally {
    await context.close();
    await browser.disconnect();
  }
});

async function press(button, typed) {
  document.querySelector("input").value = typed;
  await document.querySelectorAll("button")[button].onclick();
  return document.querySelector("output").textContent;
}
