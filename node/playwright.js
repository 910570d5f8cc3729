// Playwright's `test`, with a token in each test's context. playwright.d.ts describes it.

/** @import { User } from "./index.js" */

const { test: base, expect } = require("@playwright/test");
const { createToken } = require("./index.js");

/** @type {WeakMap<object, User>} */
const users = new WeakMap();

/** @type {typeof import("./playwright.d.ts").test} */
const test = base.extend({
  // biome-ignore lint/correctness/noEmptyPattern: Playwright reads a fixture's needs from this pattern.
  async skSoft({}, use, info) {
    const token = await createToken();
    await use(token);
    if (info.status !== info.expectedStatus) {
      await info.attach("sk-soft journal", { body: await token.run("log").catch(String) });
    }
    await token.close();
  },
  async context({ context, skSoft }, use) {
    users.set(context, await skSoft.attach(context));
    await use(context);
  },
  user: ({ context }, use) => use(/** @type {User} */ (users.get(context))),
});

module.exports = { expect, test };
