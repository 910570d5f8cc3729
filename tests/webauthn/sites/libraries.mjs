// node libraries.mjs PACKAGES LIBRARY ORIGIN: the Node half of libraries.py.
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";

const [packages, name, origin] = process.argv.slice(2);
const rpID = new URL(origin).hostname;
const load = (module) => import(pathToFileURL(createRequire(`${packages}/`).resolve(module)));
const descriptors = (ids) => ids.map((id) => ({ type: "public-key", id }));
const authenticatorSelection = { residentKey: "required", userVerification: "required" };

function simpleWebAuthn(server) {
  const expected = ({ challenge }) => ({ expectedChallenge: challenge, expectedOrigin: origin, expectedRPID: rpID });
  return {
    creationOptions: (handle, userName, ids) =>
      server.generateRegistrationOptions({
        rpName: "Test",
        rpID,
        userName,
        userID: Buffer.from(handle, "base64url"),
        excludeCredentials: descriptors(ids),
        authenticatorSelection,
      }),
    async register(options, response) {
      const { verified, registrationInfo } = await server.verifyRegistrationResponse({ response, ...expected(options) });
      if (!verified) throw new Error("not verified");
      return { ...registrationInfo.credential, publicKey: [...registrationInfo.credential.publicKey] };
    },
    requestOptions: (ids) =>
      server.generateAuthenticationOptions({ rpID, allowCredentials: descriptors(ids), userVerification: "required" }),
    async logIn(options, response, record) {
      const credential = { ...record, publicKey: new Uint8Array(record.publicKey) };
      const login = await server.verifyAuthenticationResponse({ response, credential, ...expected(options) });
      if (!login.verified) throw new Error("not verified");
      return { ...record, counter: login.authenticationInfo.newCounter };
    },
  };
}

// This library's own client writes the options, so here the application does.
function passwordlessId({ server }) {
  const expected = ({ challenge }) => ({ challenge, origin, domain: rpID, userVerified: true });
  return {
    creationOptions: (id, name, ids) => ({
      challenge: server.randomChallenge(),
      rp: { id: rpID, name: "Test" },
      user: { id, name, displayName: name },
      pubKeyCredParams: [-7, -257].map((alg) => ({ type: "public-key", alg })),
      excludeCredentials: descriptors(ids),
      authenticatorSelection,
    }),
    async register(options, response) {
      // Its client adds the user to the response.
      const made = await server.verifyRegistration({ ...response, user: options.user }, expected(options));
      return { ...made.credential, counter: made.authenticator.counter };
    },
    requestOptions: (ids) => ({
      challenge: server.randomChallenge(),
      rpId: rpID,
      allowCredentials: descriptors(ids),
      userVerification: "required",
    }),
    async logIn(options, response, record) {
      const login = await server.verifyAuthentication(response, record, { ...expected(options), counter: record.counter });
      return { ...record, counter: login.counter };
    },
  };
}

const adapters = { "@simplewebauthn/server": simpleWebAuthn, "@passwordless-id/webauthn": passwordlessId };
const library = adapters[name](await load(name));
for await (const line of createInterface({ input: process.stdin })) {
  const [method, ...args] = JSON.parse(line);
  try {
    console.log(JSON.stringify({ result: await library[method](...args) }));
  } catch (error) {
    console.log(JSON.stringify({ error: String(error) }));
  }
}
