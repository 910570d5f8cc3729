// A user's tests, on the module alone. They run on the working tree, and again on an installed package.

const assert = require("node:assert/strict");
const { spawnSync } = require("node:child_process");
const { existsSync } = require("node:fs");
const { dirname } = require("node:path");
const { test } = require("node:test");
const server = require("@simplewebauthn/server");
const { CommandError, FaultNotFired, createToken, withToken } = require("sk-soft");

const origin = "https://example.org";
const rpID = "example.org";
const site = { expectedOrigin: origin, expectedRPID: rpID, requireUserVerification: false };

const shell = (token, script) =>
  spawnSync(script, { shell: true, encoding: "utf8", env: token.env, cwd: dirname(token.home) });
const stored = async (token) => JSON.parse(await token.run("fault", "list", "--json"));
const never = () => assert.fail("the block ran");

/** Registers a passkey, and gives its login. */
async function register(token) {
  const options = await server.generateRegistrationOptions({ rpID, rpName: "Example", userName: "alice" });
  const response = await token.webauthnCreate(options, { origin, algorithm: -7 });
  const expectedChallenge = options.challenge;
  const made = await server.verifyRegistrationResponse({ response, expectedChallenge, ...site });
  return async () => {
    const options = await server.generateAuthenticationOptions({ rpID });
    return server.verifyAuthenticationResponse({
      response: await token.webauthnGet(JSON.stringify(options), { origin }),
      expectedChallenge: options.challenge,
      credential: made.registrationInfo.credential,
      ...site,
    });
  };
}

test("each token is new, its children find it, and it goes at the end", async () => {
  const before = { ...process.env };
  const use = async (token) => {
    assert.deepEqual([await token.keys(), await token.journal()], [[], []]);
    const made = shell(token, "ssh-keygen -t ecdsa-sk -O resident -N '' -f id && sk-soft key add --user b");
    assert.equal(made.status, 0, made.stderr);
    const line = await token.addKey({
      user: "-é $x",
      verifyRequired: true,
      force: false,
      type: undefined,
      from: null,
    });
    const [, , key] = await token.keys();
    assert.deepEqual([key.openssh, key.user, key.verify_required], [line, "-é $x", true]);
    assert.equal(token.env.SK_SOFT_FAULTS, undefined);
    return token.home;
  };
  const homes = await Promise.all([withToken(use), withToken(use)]);
  assert.deepEqual(homes.map(dirname).map(existsSync), [false, false]);
  assert.deepEqual({ ...process.env }, before);
});

test("a passkey login", () =>
  withToken(async (token) => {
    const logIn = await register(token);
    await assert.rejects(token.fault(" No-UP", logIn), /not present/);
    assert.equal((await logIn()).verified, true);
    const elsewhere = token.webauthnGet({ rpId: rpID, challenge: "AAAA" }, { origin: "https://example.com" });
    await assert.rejects(elsewhere, { name: "CommandError", status: 1, stderr: /SecurityError/ });
    await assert.rejects(elsewhere, { refusal: "SecurityError" });
    await assert.rejects(token.run("nonsense"), { refusal: null });
    const padded = token.webauthnGet({ challenge: "AA==" }, { origin, strict: true });
    await assert.rejects(padded, { refusal: "EncodingError" });
  }));

test("a seeded passkey moves to another token", () =>
  withToken(async (token) => {
    const added = await token.addPasskey({ rpId: rpID, user: "-é", signCount: 3 });
    assert.deepEqual([await token.passkeys(), await token.passkeys("other.test")], [[added], []]);
    const { id, rpId, userHandle, privateKey, publicKey, signCount, coseKey } = added;
    const response = await withToken(async (other) => {
      await other.addPasskey({ id, rpId, userHandle, privateKey, publicKey, signCount });
      return other.webauthnGet({ challenge: "AAAA" }, { origin });
    });
    const credential = {
      id,
      publicKey: new Uint8Array(Buffer.from(coseKey, "base64url")),
      counter: signCount,
    };
    const expected = { expectedChallenge: "AAAA", ...site };
    assert.ok((await server.verifyAuthenticationResponse({ response, credential, ...expected })).verified);
  }));

test("a response keeps its damage or throws", () =>
  withToken(async (token) => {
    const logIn = await register(token);
    await assert.rejects(token.fault("damage=drop:credential.id", logIn), /Missing credential ID/);
    await assert.rejects(token.fault("damage=repeat:credential.id", logIn), /repeated member/);
    await assert.rejects(token.fault("damage=cut:credential", logIn), /use webauthnText/);
    const options = { challenge: "AAAA", allowCredentials: [] };
    const text = (fault) => token.fault(fault, () => token.webauthnText("get", options, { origin }));
    assert.match(await text("damage=repeat:credential.id"), /^{("id":"[^"]+",)\1"rawId"/);
    assert.match(await text("damage=cut:credential"), /^{"id":.*"}$/);
  }));

test("faults nest and are counted", () =>
  withToken(async (token) => {
    const logIn = await register(token);
    await token.fault({ fault: "short-s", after: 1 }, async () => {
      const login = await token.fault({ fault: "high-r,counter=9", times: 1 }, logIn);
      assert.equal(login.authenticationInfo.newCounter, 9);
      assert.deepEqual(await stored(token), [{ fault: "short-s", after: 0, times: null }]);
      await logIn();
    });
    await token.fault({ fault: "no-up", optional: true }, () => {});
    assert.deepEqual(await stored(token), []);
  }));

test("a fault that never fires is not taken for a refusal", async () => {
  const token = await createToken();
  const cause = new Error("the server is down");
  const refused = () => {
    throw cause;
  };
  await assert.rejects(token.fault("no-upp", never), { name: "FaultNotFired", message: /no-upp/ });
  await assert.rejects(token.fault("no-up", refused), { message: /no-up never fired/, cause });
  assert.deepEqual(await stored(token), []);
  await assert.rejects(token.close(), FaultNotFired);
  for (const fault of ["no-up", "no-upp"]) {
    const careless = (token) => assert.rejects(token.fault(fault, refused));
    await assert.rejects(withToken(careless), FaultNotFired);
  }
});

test("the device", () =>
  withToken(async (token) => {
    const before = token.env;
    await token.device({ profile: "yubikey5" }, (env) => {
      assert.match(shell(token, "fido2-token -L").stdout, RegExp(`^${env.SK_SOFT_DEVICE}: vendor=0x1050`));
      assert.equal(shell(token, "ssh-keygen -t ecdsa-sk -w internal -N '' -f id").status, 0);
    });
    assert.equal((await token.journal()).at(-1).front, "ctap2");
    assert.equal(token.env, before);
    await assert.rejects(token.device({ colour: "red" }, never), { status: 2, message: /--colour/ });
    await assert.rejects(token.run("no-such-command"), CommandError);
    await assert.rejects(token.device(never), /give the options/);
  }));

test("SSH", () =>
  withToken(async (token) => {
    const ssh = () => shell(token, 'ssh -F "$SK_SOFT_SSH_CONFIG" sandbox true');
    await token.sshd({ settings: ["ForceCommand echo in"], verifyRequired: true }, async () => {
      assert.equal(ssh().stdout, "in\n");
      assert.equal((await token.agent({}, () => token.fault("no-uv", ssh))).status, 255);
    });
    assert.equal((await token.journal()).at(-1).front, "agent");
  }));

test("PostgreSQL", () =>
  withToken(async (token) => {
    const psql = () => shell(token, "psql -Atc 'select current_user'");
    const socket = await token.postgres({}, async (env) => {
      assert.match((await token.fault("no-up", psql)).stderr, /authentication failed/);
      assert.equal(psql().stdout, "tester\n");
      return env.PGHOST;
    });
    assert.equal(existsSync(socket), false);
    await token.postgres({ connect: false, method: "fido2" }, () => {
      assert.equal(psql().status, 2);
      assert.equal(shell(token, "sk-soft pg connect -- psql -c select").status, 0);
    });
    assert.equal((await token.journal()).at(-1).client, "sasl");
  }));
