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

/** A new token in a temporary folder. Each method calls the `sk-soft` command. */
export interface Token {
  readonly home: string;
  /** Leads a child to the token and the command. Inside `device` or `postgres`, it leads to those too. */
  readonly env: Environment;
  /** Runs `sk-soft WORDS` on this token, and gives what it printed. */
  run(...words: string[]): Promise<string>;
  /** Every request so far, oldest first. */
  journal(): Promise<JournalEntry[]>;
  /** The resident keys, oldest first. */
  keys(): Promise<Key[]>;
  /** Makes a resident key, and gives its OpenSSH line. */
  addKey(flags?: Flags): Promise<string>;
  /** Registers a passkey for a server's options, and gives the response to send it. */
  webauthnCreate(options: object | string, flags: Flags & { origin: string }): Promise<Registration>;
  /** Logs in with a passkey for a server's options, and gives the response to send it. */
  webauthnGet(options: object | string, flags: Flags & { origin: string }): Promise<Authentication>;
  /** Every user of the token suffers the fault for a block. Rejects with `FaultNotFired` if it never fires. */
  fault<Result>(fault: string | HeldFault, block: () => Result | Promise<Result>): Promise<Result>;
  /** Plugs the token in for a block, by default on the preload transport, for programs that get `env`. */
  device<Result>(flags: Flags, block: Block<Environment, Result>): Promise<Result>;
  /** Runs `pg sandbox` for a block. Any client logs in, through `pg connect`, unless `connect` is false. */
  postgres<Result>(flags: Flags & { connect?: boolean }, block: Block<Environment, Result>): Promise<Result>;
  /** Removes the token. Rejects if a fault never fired, in case the test took that for a refusal. */
  close(): Promise<void>;
}

/** Makes a token, which the caller must close. */
export function createToken(): Promise<Token>;

/** Runs a block with a new token, and closes it. If the block throws, the journal goes to stderr. */
export function withToken<Result>(block: Block<Token, Result>): Promise<Result>;

/** The command failed, and `stderr` says why. */
export class CommandError extends Error {
  constructor(status: number | string, stderr: string);
  /** The exit status, or the name of a signal. */
  readonly status: number | string;
  readonly stderr: string;
}

/** A block's fault could not be set, or had not fired when the block ended. `cause` is what the block threw. */
export class FaultNotFired extends Error {}
