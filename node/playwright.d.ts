import type { test as base } from "@playwright/test";
import type { Token, User } from "./index.js";

export { expect } from "@playwright/test";

export interface Fixtures {
  /** A new token, which answers WebAuthn in the test's `context` and so in its `page`. */
  skSoft: Token;
  /** The person in front of that context. */
  user: User;
}

/** Playwright's `test`, with those fixtures. */
export const test: ReturnType<typeof base.extend<Fixtures>>;
