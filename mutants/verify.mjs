// node verify.mjs ROOT_PEM BLOB: has SimpleWebAuthn judge each line. A line with a `record` is a login.
import { createInterface } from "node:readline";

let disabled = null;
let met = [];
// The library's copy asks this before each `throw`.
globalThis.refuses = (name) => {
  met.push(name);
  return name !== disabled;
};

const [root, blob] = process.argv.slice(2);
const plain = await import("./server/esm/index.js");
const withMetadata = await import("./server-with-metadata/esm/index.js");
for (const identifier of ["packed", "fido-u2f", "tpm", "android-key", "android-safetynet", "apple"]) {
  for (const { SettingsService } of [plain, withMetadata]) {
    SettingsService.setRootCertificates({ identifier, certificates: [root] });
  }
}
const { entries } = JSON.parse(Buffer.from(blob.split(".")[1], "base64url"));
const statements = entries.map((entry) => entry.metadataStatement);
await withMetadata.MetadataService.initialize({ mdsServers: [], statements, verificationMode: "permissive" });

/** Each way to set the library up has refusals of its own, so a response gets in if it does so by any. */
async function outcome(request) {
  const { challenge, origin, record } = request;
  const type = record ? "webauthn.get" : "webauthn.create";
  const framer = "https://partner.example";
  const lists = { expectedType: [type], expectedOrigin: [origin], expectedTopOrigin: [framer] };
  const ways = [
    [plain, {}],
    [plain, { ...lists, expectedChallenge: (given) => given === challenge }],
    [withMetadata, { expectedType: type, expectedTopOrigin: framer }],
  ];
  let error;
  for (const [server, settings] of ways) {
    try {
      return { record: await verify(server, settings, request), error: null };
    } catch (thrown) {
      error ??= String(thrown);
    }
  }
  return { record: null, error };
}

async function verify(server, settings, { response, challenge, origin, rpId, algorithms, record }) {
  const expected = { response, expectedChallenge: challenge, expectedOrigin: origin, expectedRPID: rpId, ...settings };
  if (record) {
    const credential = { ...record, publicKey: new Uint8Array(Buffer.from(record.key, "base64url")) };
    const login = await server.verifyAuthenticationResponse({ ...expected, credential });
    if (!login.verified) throw new Error("not verified");
    return { ...record, counter: login.authenticationInfo.newCounter };
  }
  const made = await server.verifyRegistrationResponse({ ...expected, supportedAlgorithmIDs: algorithms });
  if (!made.verified) throw new Error("not verified");
  const { id, publicKey, counter } = made.registrationInfo.credential;
  return { id, key: Buffer.from(publicKey).toString("base64url"), counter };
}

for await (const line of createInterface({ input: process.stdin })) {
  const request = JSON.parse(line);
  disabled = request.disabled;
  met = [];
  console.log(JSON.stringify({ ...(await outcome(request)), met }));
}
