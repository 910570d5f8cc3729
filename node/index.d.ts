/** The command's options: `{ builtinUv: true, times: 1 }` is `--builtin-uv --times=1`. */
export type Flags = Record<string, string | number | boolean | null | undefined>;

/** A whole environment, for the `env` option of `spawn` or of a browser's `launch`. */
export type Environment = Record<string, string>;

export type Block<Argument, Result> = (argument: Argument) => Result | Promise<Result>;

/** What the token was asked, and what it did. */
export interface JournalEntry {
  time: string;
  pid: number;
  front: string;
  operation: string;
  application: string | null;
  key: string | null;
  flags: number | null;
  counter: number | null;
  faults: string[];
  not_fired: string[];
  result: "ok" | "failed";
  reason: string | null;
}

/** A resident key. Bytes are in hex. */
export interface Key {
  id: string;
  type: string;
  application: string;
  user: string | null;
  user_id: string;
  verify_required: boolean;
  handle: string;
  public_key: string;
  openssh: string | null;
}

/** The options of `sk-soft passkey add`. Bytes are in base64url or base64. A credential of Playwright's fits. */
export interface NewPasskey {
  rpId: string;
  user?: string;
  displayName?: string;
  userHandle?: string;
  id?: string;
  algorithm?: string | number;
  /** In PKCS#8. */
  privateKey?: string;
  publicKey?: string;
  /** The file of a private key. */
  from?: string;
  signCount?: number;
  force?: boolean;
}

/** What `sk-soft passkey add` prints. Bytes are in base64url. */
export interface Passkey {
  id: string;
  rpId: string;
  userHandle: string;
  signCount: number;
  coseKey: string;
  /** The SubjectPublicKeyInfo. */
  publicKey: string;
  /** In PKCS#8, for ES256 and EdDSA. */
  privateKey: string | null;
  algorithm: number;
  user: string | null;
  displayName: string | null;
  transports: string[];
  backupEligible: boolean;
  backedUp: boolean;
}

/** What `PublicKeyCredential.toJSON()` gives in a browser. */
export interface Credential<Response> {
  id: string;
  rawId: string;
  type: "public-key";
  authenticatorAttachment?: "cross-platform" | "platform";
  clientExtensionResults: object;
  response: Response & { clientDataJSON: string; authenticatorData: string };
}

export type Registration = Credential<{
  attestationObject: string;
  publicKey?: string;
  publicKeyAlgorithm: number;
  transports: ("ble" | "hybrid" | "internal" | "nfc" | "smart-card" | "usb")[];
}>;

export type Authentication = Credential<{ signature: string; userHandle?: string }>;

export interface HeldFault {
  /** `name` or `name=value`; commas divide several. */
  fault: string;
  /** Lets this many logins pass first. */
  after?: number;
  /** Ends the fault after this many logins. */
  times?: number;
  /** It need not fire. */
  optional?: boolean;
}

/** What one visitor holds, as JSON values. It starts empty, and a site's methods change it in place. */
export type State = Record<string, unknown>;

type Awaitable<Result> = Result | Promise<Result>;
/** False is a refusal, as `Refused` is. */
type Verdict = Awaitable<boolean | undefined> | Awaitable<void>;

/**
 * A passkey site, as its visitors see it. A method that throws has broken, as a 500 has. What needs a missing
 * method is not tested. Options are JSON, as text or parsed. A response may be a lie of any shape.
 */
export interface Site<Held extends object = State> {
  /** Makes an account with no passkey, and logs in to it. Leave it out where registering makes the account. */
  signUp?(state: Partial<Held>, user: string): Verdict;
  /** Asks for creation options. A visitor who is logged in as `user` is adding a passkey. */
  registerOptions(state: Partial<Held>, user: string): Awaitable<object | string>;
  register(state: Partial<Held>, response: Registration): Verdict;
  loginOptions(state: Partial<Held>, user: string | null): Awaitable<object | string>;
  login(state: Partial<Held>, response: Authentication): Verdict;
  /** Gives the name that the visitor is logged in as, if any. */
  whoami?(state: Partial<Held>): Awaitable<string | null | undefined>;
  /** Removes the passkey whose id this is, in base64url. */
  remove?(state: Partial<Held>, id: string): Verdict;
}

export interface CheckOptions {
  origin: string;
  /** Further words of the command, such as `["--fail-on", "high"]`. */
  args?: string[];
  /** Lets the site's methods overlap. Otherwise each waits for the last, and races are not tested. */
  concurrent?: boolean;
  /** The context of a test of `node:test`. Each case becomes a subtest of it, and a finding fails. */
  test?: {
    test(name: string, options: { skip?: string; todo?: string }, body: () => void): Promise<unknown>;
  };
}

export type CheckClientOptions = Pick<CheckOptions, "args" | "test">;

/** One thing that `check` tried. */
export interface Case {
  /** Its name. */
  fault: string;
  verdict: "pass" | "finding" | "policy" | "not-exercised" | "unconfirmed";
  why: string | null;
  reproduce: string;
  /** Who got in as whom, or what else happened. */
  seen: string | null;
  grade: Finding["grade"] | null;
  /** Whether the baseline file has this finding. */
  known: boolean;
  /** Whether it is a finding that neither that file nor `--fail-on` lets pass. */
  fails: boolean;
}

export interface Finding extends Case {
  verdict: "finding";
  grade: "critical" | "high" | "medium" | "low";
}

/** One thing that a site must do, and whether it does. */
export interface Step {
  step: string;
  name: string;
  status: "ok" | "finding" | "policy" | "not-tested";
  cases: string[];
  why: string;
  mend: string | null;
}

/** What `check --format json` printed. */
export interface Report {
  steps: Step[];
  cases: Case[];
  findings: Finding[];
  /** What kept the site from being judged. */
  trouble: string | null;
  /** The exit status, which is 1 if a finding is one that fails the check. */
  status: number;
}

/** The options of `sk-soft sshd`. */
export interface SshdOptions {
  /** A resident key's name, a key file or a public key's file. */
  key?: string;
  /** The file of a CA's public key. */
  ca?: string;
  verifyRequired?: boolean;
  noTouchRequired?: boolean;
  host?: string;
  verbose?: boolean;
  /** Lines of sshd_config. */
  settings?: string[];
}

/** The person in front of a browser that has the token. */
export interface User {
  /**
   * Picks the passkey of this user name, display name or handle, for later logins and pending autofill. Null goes
   * back to the newest. With `autofill`, an autofill request that is yet to begin takes it too.
   */
  choose(name: string | null, options?: { autofill?: boolean }): Promise<void>;
  /** Ends the token's process, as closing the token does. The pages' calls then fail. */
  close(): Promise<void>;
}

/** A new token in a temporary folder. Each method calls the `sk-soft` command. */
export interface Token {
  readonly home: string;
  /** Leads a child to the token and the command. Inside a block, it leads to its device or server too. */
  readonly env: Environment;
  /** Runs `sk-soft WORDS` on this token, and gives what it printed. */
  run(...words: string[]): Promise<string>;
  /** Every request so far, oldest first. */
  journal(): Promise<JournalEntry[]>;
  /** The resident keys, oldest first. */
  keys(): Promise<Key[]>;
  /** Makes a resident key, and gives its OpenSSH line. */
  addKey(flags?: Flags): Promise<string>;
  /** Adds a passkey with no ceremony, and gives what the site's database needs. */
  addPasskey(passkey: NewPasskey): Promise<Passkey>;
  /** The discoverable passkeys, oldest first, with their private keys. */
  passkeys(rpId?: string): Promise<Passkey[]>;
  /** Registers a passkey for a server's options, and gives the response to send it. */
  webauthnCreate(options: object | string, flags: Flags & { origin: string }): Promise<Registration>;
  /** Logs in with a passkey for a server's options, and gives the response to send it. */
  webauthnGet(options: object | string, flags: Flags & { origin: string }): Promise<Authentication>;
  /** Either ceremony's response as text, which can also hold damage that an object cannot. */
  webauthnText(
    ceremony: "create" | "get",
    options: object | string,
    flags: Flags & { origin: string },
  ): Promise<string>;
  /** Takes over WebAuthn in Playwright's context or page, Puppeteer's page or Selenium's driver. */
  attach(target: object, flags?: Flags): Promise<User>;
  /** Runs `check --adapter` on the methods of `site`. Rejects with `Trouble` if it could not be judged. */
  checkSite<Held extends object = State>(site: Site<Held>, options: CheckOptions): Promise<Report>;
  /** Runs `check --client` on `command`. Rejects with `Trouble` if it could not be judged. */
  checkClient(command: string[], options?: CheckClientOptions): Promise<Report>;
  /** Every user of the token suffers the fault for a block. Rejects with `FaultNotFired` if it never fires. */
  fault<Result>(fault: string | HeldFault, block: () => Result | Promise<Result>): Promise<Result>;
  /** Plugs the token in for a block, by default on the preload transport, for programs that get `env`. */
  device<Result>(flags: Flags, block: Block<Environment, Result>): Promise<Result>;
  /** Runs `pg sandbox` for a block. Any client logs in, through `pg connect`, unless `connect` is false. */
  postgres<Result>(flags: Flags & { connect?: boolean }, block: Block<Environment, Result>): Promise<Result>;
  /** Runs an sshd that trusts the token for a block. `env.SK_SOFT_SSH_CONFIG` has the host `sandbox`. */
  sshd<Result>(options: SshdOptions, block: Block<Environment, Result>): Promise<Result>;
  /** Runs an SSH agent on the token for a block, behind `env.SSH_AUTH_SOCK`. */
  agent<Result>(flags: Flags, block: Block<Environment, Result>): Promise<Result>;
  /** Removes the token. Rejects if a fault never fired, in case the test took that for a refusal. */
  close(): Promise<void>;
}

/** Makes a token, which the caller must close. */
export function createToken(): Promise<Token>;

/** Runs a block with a new token, and closes it. If the block throws, the journal goes to stderr. */
export function withToken<Result>(block: Block<Token, Result>): Promise<Result>;

/** Why sk-soft cannot run on this machine, or undefined if it can. It suits node:test's option `skip`. */
export function unavailable(): string | undefined;

/** The command failed, and `stderr` says why. */
export class CommandError extends Error {
  constructor(status: number | string, stderr: string);
  /** The exit status, or the name of a signal. */
  readonly status: number | string;
  readonly stderr: string;
  /** If the WebAuthn client refused, the browser's name for that, such as `NotAllowedError`. */
  readonly refusal: string | null;
}

/** A block's fault could not be set, or had not fired when the block ended. `cause` is what the block threw. */
export class FaultNotFired extends Error {}

/**
 * Answers on stdout until stdin ends, as the command of `sk-soft check --adapter`. Several copies run at once,
 * and must share their accounts. What the site prints from then on goes to stderr.
 */
export function serve<Held extends object = State>(site: Site<Held>): Promise<void>;

/** For a site's method to throw: the site said no. The message goes into the report. */
export class Refused extends Error {}

/** For a site's method to throw: the site wants the request again later. */
export class Busy extends Error {}

/** Gives an HTTP status its meaning: 429 and 503 are busy, another 4xx refuses, and another 5xx broke. */
export function raiseForStatus(status: number, detail?: string): void;

/** The site could not be judged. `report` has what was seen until then. */
export class Trouble extends Error {
  constructor(report: Report);
  readonly report: Report;
}
