// What the tests call in their page. It reads results as pages did before `toJSON`.

const encode = (buffer) =>
  btoa(String.fromCharCode(...new Uint8Array(buffer)))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");
const plain = (value) =>
  JSON.parse(JSON.stringify(value, (_, it) => (it instanceof ArrayBuffer ? { bytes: encode(it) } : it)));
window.failure = (error) => ({ error: error.name, kind: error.constructor.name, message: error.message });

function describe(credential) {
  const { id, rawId, type, authenticatorAttachment, response } = credential;
  const members = { clientDataJSON: encode(response.clientDataJSON) };
  if (response instanceof AuthenticatorAttestationResponse) {
    members.attestationObject = encode(response.attestationObject);
    members.authenticatorData = encode(response.getAuthenticatorData());
    members.publicKey = encode(response.getPublicKey());
    members.publicKeyAlgorithm = response.getPublicKeyAlgorithm();
    members.transports = response.getTransports();
  } else if (response instanceof AuthenticatorAssertionResponse) {
    members.authenticatorData = encode(response.authenticatorData);
    members.signature = encode(response.signature);
    if (response.userHandle !== null) members.userHandle = encode(response.userHandle);
  }
  return {
    read: { id, rawId: encode(rawId), type, authenticatorAttachment, response: members },
    extensions: plain(credential.getClientExtensionResults()),
    json: JSON.parse(JSON.stringify(credential)),
    isInstance: credential instanceof PublicKeyCredential && credential instanceof Credential,
    ownKeys: Object.keys(credential),
  };
}

window.ceremony = (call, options, more = {}) => {
  const parse = call === "create" ? "parseCreationOptionsFromJSON" : "parseRequestOptionsFromJSON";
  const publicKey = PublicKeyCredential[parse](options);
  return navigator.credentials[call]({ publicKey, ...more }).then(describe, failure);
};

window.begin = (options, mediation) => {
  window.controller = new AbortController();
  window.isPending = true;
  window.outcome = ceremony("get", options, { mediation, signal: controller.signal }).finally(() => {
    window.isPending = false;
  });
};

/** Runs a ceremony, or relays a message, in the innermost of frames that are nested as `frames` has their attributes. */
window.inFrames = ([attributes, ...below], ...request) => {
  if (!attributes && request[0] === "relay") return skSoftRelay(request[1], document).then(JSON.parse);
  if (!attributes) return ceremony(...request);
  const frame = Object.assign(document.createElement("iframe"), attributes);
  const { port1, port2 } = new MessageChannel();
  frame.onload = () => frame.contentWindow.postMessage([below, ...request], "*", [port2]);
  document.body.append(frame);
  return new Promise((resolve) => {
    port1.onmessage = ({ data }) => resolve(data);
  });
};
window.onmessage = async ({ data, ports }) => ports[0]?.postMessage(await inFrames(...data));
