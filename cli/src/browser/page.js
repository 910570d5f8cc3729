// sk-soft's script for a page. It replaces WebAuthn, and hands each call to `sk-soft browser serve` through
// `skSoftRelay(message, document)`, which the browser's driver defines.
(() => {
  /** @type {any} */
  const global = globalThis;
  const INSTALLED = Symbol.for("sk-soft");
  if (global[INSTALLED] || !global.isSecureContext) return;
  global[INSTALLED] = true;
  const { origin } = global;

  // The members that a browser reads of each call's options. `*` is any key of a record.
  const BYTES = "bytes";
  const PLAIN = "plain";
  const DESCRIPTORS = [{ type: PLAIN, id: BYTES, transports: [PLAIN] }];
  const PRF_VALUES = { first: BYTES, second: BYTES };
  const SHARED = {
    challenge: BYTES,
    timeout: PLAIN,
    hints: [PLAIN],
    extensions: {
      appid: PLAIN,
      appidExclude: PLAIN,
      credProps: PLAIN,
      credentialProtectionPolicy: PLAIN,
      enforceCredentialProtectionPolicy: PLAIN,
      largeBlob: { support: PLAIN, read: PLAIN, write: BYTES },
      prf: { eval: PRF_VALUES, evalByCredential: { "*": PRF_VALUES } },
    },
  };
  /** @type {Record<string, object>} */
  const CEREMONIES = {
    create: {
      ...SHARED,
      rp: { id: PLAIN, name: PLAIN },
      user: { id: BYTES, name: PLAIN, displayName: PLAIN },
      pubKeyCredParams: [{ type: PLAIN, alg: PLAIN }],
      excludeCredentials: DESCRIPTORS,
      authenticatorSelection: {
        authenticatorAttachment: PLAIN,
        residentKey: PLAIN,
        requireResidentKey: PLAIN,
        userVerification: PLAIN,
      },
      attestation: PLAIN,
      attestationFormats: [PLAIN],
    },
    get: { ...SHARED, rpId: PLAIN, allowCredentials: DESCRIPTORS, userVerification: PLAIN },
  };
  const SIGNALS = {
    signalUnknownCredential: { rpId: PLAIN, credentialId: PLAIN },
    signalAllAcceptedCredentials: { rpId: PLAIN, userId: PLAIN, allAcceptedCredentialIds: [PLAIN] },
    signalCurrentUserDetails: { rpId: PLAIN, userId: PLAIN, name: PLAIN, displayName: PLAIN },
  };

  /**
   * A copy of `value` with the members that `shape` declares, its own or inherited (Web IDL, section 3.2.17).
   * @param {any} value
   * @param {any} shape
   * @param {(bytes: any, path: string) => unknown} recode
   * @returns {unknown}
   */
  function declared(value, shape, recode, path = "options") {
    if (shape === BYTES) return recode(value, path);
    if (shape === PLAIN || typeof value !== "object" || value === null) return value;
    if (Array.isArray(shape)) {
      if (!value[Symbol.iterator]) return value;
      return Array.from(value, (item, at) => declared(item, shape[0], recode, `${path}[${at}]`));
    }
    /** @type {Record<string, unknown>} */
    const copy = {};
    for (const name of Object.keys(shape["*"] ? value : shape)) {
      const member = value[name];
      if (member !== undefined)
        copy[name] = declared(member, shape["*"] ?? shape[name], recode, `${path}.${name}`);
    }
    return copy;
  }

  /** Where a credential holds bytes. */
  const OUTPUTS = [
    "rawId",
    "response.attestationObject",
    "response.authenticatorData",
    "response.clientDataJSON",
    "response.publicKey",
    "response.signature",
    "response.userHandle",
    "clientExtensionResults.largeBlob.blob",
    "clientExtensionResults.prf.results.*",
  ];

  /**
   * A copy of `whole`, with the member at each of `paths` changed.
   * @param {unknown} whole
   * @param {string[]} paths
   * @param {(member: any, path: string) => unknown} change
   */
  function convert(whole, paths, change) {
    /** @type {(value: any, names: string[], path: string) => any} */
    const at = (value, [name, ...rest], path) => {
      if (name === undefined) return change(value, path);
      if (typeof value !== "object" || value === null) return value;
      const copy = Array.isArray(value) ? [...value] : { ...value };
      for (const key of name === "*" ? Object.keys(copy) : [name]) {
        if (copy[key] !== undefined) copy[key] = at(copy[key], rest, path);
      }
      return copy;
    };
    return paths.reduce((value, path) => at(value, path.split("."), path), /** @type {any} */ (whole));
  }

  /** @type {(source: any, path: string) => string} */
  function encode(source, path) {
    const isView = ArrayBuffer.isView(source);
    // A buffer from another frame is no instance of this frame's class.
    if (!isView && source?.[Symbol.toStringTag] !== "ArrayBuffer") {
      throw new TypeError(`${path} is not an ArrayBuffer or a view of one`);
    }
    const bytes = isView
      ? new Uint8Array(source.buffer, source.byteOffset, source.byteLength)
      : new Uint8Array(source);
    const base64 = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
    return base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  }

  /** @type {(text: unknown) => boolean} */
  const isEncoded = (text) => typeof text === "string" && /^[\w-]*$/.test(text) && text.length % 4 !== 1;

  /** @type {(text: string, path: string) => ArrayBuffer} */
  function decode(text, path) {
    if (!isEncoded(text)) throw new DOMException(`${path} is not base64url`, "EncodingError");
    const binary = atob(text.replaceAll("-", "+").replaceAll("_", "/"));
    return Uint8Array.from(binary, (character) => character.charCodeAt(0)).buffer;
  }

  /** The members of each result. They are kept out of it, since a browser's results have none of their own. */
  const held = new WeakMap();

  /**
   * Has the class `name` read its members from `held`. It is made if the browser lacks it.
   * @param {string} name
   * @param {string} parent
   * @param {string[]} getters
   * @param {Record<string, (members: any) => unknown>} methods
   */
  function define(name, parent, getters = [], methods = {}) {
    global[name] ??= Object.defineProperty(class extends global[parent] {}, "name", { value: name });
    const { prototype } = global[name];
    Object.defineProperty(prototype, Symbol.toStringTag, { value: name, configurable: true });
    for (const getter of getters) {
      Object.defineProperty(prototype, getter, {
        get() {
          return held.get(this)[getter] ?? null;
        },
        configurable: true,
        enumerable: true,
      });
    }
    for (const [method, read] of Object.entries(methods)) {
      prototype[method] = function () {
        return read(held.get(this));
      };
    }
  }

  /** @type {(name: string, members: object) => object} */
  function instance(name, members) {
    const made = Object.create(global[name].prototype);
    held.set(made, members);
    return made;
  }

  define("Credential", "Object");
  define(
    "PublicKeyCredential",
    "Credential",
    ["id", "rawId", "type", "authenticatorAttachment", "response"],
    {
      getClientExtensionResults: (it) => structuredClone(it.clientExtensionResults),
      toJSON: (it) => structuredClone(it.json),
    },
  );
  define("AuthenticatorResponse", "Object", ["clientDataJSON"]);
  define("AuthenticatorAttestationResponse", "AuthenticatorResponse", ["attestationObject"], {
    getAuthenticatorData: (it) => it.authenticatorData,
    getPublicKey: (it) => it.publicKey ?? null,
    getPublicKeyAlgorithm: (it) => it.publicKeyAlgorithm,
    getTransports: (it) => structuredClone(it.transports ?? []),
  });
  define("AuthenticatorAssertionResponse", "AuthenticatorResponse", [
    "authenticatorData",
    "signature",
    "userHandle",
  ]);

  /** @type {(call: string, json: object) => object} */
  function credentialFrom(call, json) {
    // What a fault has damaged stays as it is.
    const members = convert(json, OUTPUTS, (text, path) => (isEncoded(text) ? decode(text, path) : text));
    const kind = call === "create" ? "AuthenticatorAttestationResponse" : "AuthenticatorAssertionResponse";
    const response = members.response && instance(kind, members.response);
    return instance("PublicKeyCredential", { ...members, response, json });
  }

  /** @type {(call: string, request?: object) => Promise<any>} */
  async function ask(call, request) {
    const wellFormed = (/** @type {string} */ _, /** @type {any} */ it) => it?.toWellFormed?.() ?? it;
    const message = JSON.stringify({ call, origin, ...request }, wellFormed);
    let answer;
    try {
      answer = JSON.parse(await global.skSoftRelay(message, document));
    } catch (cause) {
      throw new DOMException(`sk-soft cannot be reached: ${cause}`, "UnknownError");
    }
    if (!answer.error) return answer.value;
    if (answer.error === "TypeError") throw new TypeError(answer.message);
    throw new DOMException(answer.message, answer.error);
  }

  // One listener for all ceremonies, since Chromium tells its main process of each that comes or goes.
  const leaving = new EventTarget();
  addEventListener("pagehide", () => leaving.dispatchEvent(new Event("leave")));

  /**
   * Resolves once the user has chosen a passkey for an autofill request.
   * @param {object} request
   * @param {AbortSignal} signal
   */
  async function choice(request, signal) {
    const chosen = new Promise((resolve) => addEventListener("sk-soft-choice", resolve, { signal }));
    if (!(await ask("autofill", request))) await chosen;
  }

  /**
   * @param {string} call
   * @param {{ publicKey: unknown, mediation?: string, signal?: AbortSignal }} options
   */
  async function ceremony(call, { publicKey, mediation, signal }) {
    const options = declared(publicKey, CEREMONIES[call], encode);
    const request = { ceremony: crypto.randomUUID(), conditional: mediation === "conditional", options };
    signal?.throwIfAborted();
    const over = new AbortController();
    const untilOver = { signal: over.signal };
    const aborted = new Promise((_, reject) =>
      signal?.addEventListener("abort", () => reject(signal.reason), untilOver),
    );
    try {
      if (call === "get" && request.conditional) await Promise.race([choice(request, over.signal), aborted]);
      // The key may be waiting for a touch.
      const abort = () => ask("abort", { ceremony: request.ceremony }).catch(() => {});
      signal?.addEventListener("abort", abort, untilOver);
      leaving.addEventListener("leave", abort, untilOver);
      return credentialFrom(call, await Promise.race([ask(call, request), aborted]));
    } finally {
      over.abort();
    }
  }

  if (!navigator.credentials) {
    define("CredentialsContainer", "Object");
    const value = instance("CredentialsContainer", {});
    Object.defineProperty(navigator, "credentials", { value, configurable: true });
  }
  const container = global.CredentialsContainer.prototype;
  for (const call of ["create", "get"]) {
    const native = container[call];
    container[call] = function (/** @type {any} */ options) {
      if (options?.publicKey) return ceremony(call, options);
      if (native) return native.call(this, options);
      return Promise.reject(new DOMException("there is no publicKey", "NotSupportedError"));
    };
  }

  const statics = global.PublicKeyCredential;
  /** @param {string} capability */
  const has = (capability) => async () => (await ask("getClientCapabilities"))[capability];
  statics.getClientCapabilities = () => ask("getClientCapabilities");
  statics.isConditionalMediationAvailable = has("conditionalGet");
  statics.isUserVerifyingPlatformAuthenticatorAvailable = has("userVerifyingPlatformAuthenticator");
  for (const [call, shape] of Object.entries(SIGNALS)) {
    statics[call] = async (/** @type {unknown} */ options) =>
      void (await ask(call, { options: declared(options, shape, encode) }));
  }
  /** @param {string} call */
  const parser = (call) => (/** @type {unknown} */ json) => declared(json, CEREMONIES[call], decode);
  statics.parseCreationOptionsFromJSON ??= parser("create");
  statics.parseRequestOptionsFromJSON ??= parser("get");
})();
