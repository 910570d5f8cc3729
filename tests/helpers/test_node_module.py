"""The Node module, in a user's project."""

import json
import re
import shutil

import pytest
from support import ROOT
from support.helpers import NODE_MODULES, pass_node_suite
from support.manual import blocks
from support.web import serving
from webauthn.helpers import structs
from webauthn.helpers.exceptions import WebAuthnException

import webauthn

PAGE = """<!doctype html>
<button id="create">Register</button> <button id="get">Log in</button> <output></output>
<script type="module">
  const parse = { create: "parseCreationOptionsFromJSON", get: "parseRequestOptionsFromJSON" };
  for (const button of document.querySelectorAll("button")) {
    button.onclick = async () => {
      const options = await (await fetch(`/${button.id}/options`)).json();
      const publicKey = PublicKeyCredential[parse[button.id]](options);
      const body = JSON.stringify(await navigator.credentials[button.id]({ publicKey }));
      const reply = await fetch(`/${button.id}`, { method: "POST", body });
      document.querySelector("output").textContent = await reply.text();
    };
  }
</script>
"""


class Site:
    """The site of the manual's Playwright example."""

    origin = options = passkey = None
    counter = 0

    def answer(self, path, body):
        if path == "/create/options":
            resident = structs.AuthenticatorSelectionCriteria(require_resident_key=True)
            self.options = webauthn.generate_registration_options(
                rp_id="localhost", rp_name="Example", user_name="alice", authenticator_selection=resident
            )
        elif path == "/get/options":
            self.options = webauthn.generate_authentication_options(rp_id="localhost")
        else:
            return self.verify(path, body.decode()) if body else PAGE
        return webauthn.options_to_json(self.options)

    def verify(self, path, credential):
        expected = {"expected_challenge": self.options.challenge, "expected_rp_id": "localhost"}
        given = {"credential": credential, "expected_origin": self.origin, **expected}
        if path == "/create":
            self.passkey = webauthn.verify_registration_response(**given).credential_public_key
            return "Registered"
        try:
            self.counter = webauthn.verify_authentication_response(
                **given, credential_public_key=self.passkey, credential_current_sign_count=self.counter
            ).new_sign_count
        except WebAuthnException as error:
            return f"Refused: {error}"
        return "Welcome"


@pytest.fixture
def project(sk):
    modules = sk.folder / "node_modules"
    shutil.copytree(ROOT / "node", modules / "sk-soft")
    for name in ("@playwright", "@simplewebauthn", "@types"):
        (modules / name).symlink_to(NODE_MODULES / name)
    return sk


def test_a_users_suite(project):
    pass_node_suite(project)
    assert not project.home.exists()


def test_a_failure_shows_the_journal(project):
    script = """
        import { withToken } from "sk-soft";
        await withToken(async (token) => {
          await token.addKey({ application: "ssh:" + "in-the-journal" });
          throw new Error("a wrong " + "answer");
        });
    """
    stderr = project.execute("node", "--input-type=module", "-e", script, status=1).stderr
    assert re.search(
        r"sk-soft journal:.*enroll +ssh:in-the-journal.*Error: a wrong answer", stderr, re.DOTALL
    )


def test_a_block_that_never_ends_lets_the_process_end(project):
    script = """
        import { withToken } from "sk-soft";
        const stuck = () => new Promise(() => console.log("inside"));
        await withToken((token) => token.device({}, () => token.fault("no-up", stuck)));
    """
    unsettled = 13
    ended = project.execute(
        "node", "--input-type=module", "-e", script, env={"TMPDIR": project.folder}, status=unsettled
    )
    assert ended.stdout == "inside\n"


def test_the_users_preloads_stay_out_of_its_way(project):
    (project.folder / "noisy.js").write_text(
        'console.log("banner"); globalThis.timer = setInterval(() => {}, 1e6)'
    )
    script = """
        import { withToken } from "sk-soft";
        console.log(await withToken((token) => token.device({}, (env) => env.NODE_OPTIONS)));
        clearInterval(timer);
    """
    ended = project.execute(
        "node", "--input-type=module", "-e", script, env={"NODE_OPTIONS": "-r ./noisy.js"}
    )
    assert ended.stdout == "banner\n-r ./noisy.js\n"


def test_where_the_command_cannot_run_a_test_can_skip(project):
    script = """
        import test from "node:test";
        import { createToken, unavailable } from "sk-soft";
        test("needs a key", { skip: unavailable() }, () => {});
        await createToken().then((token) => token.close(), (error) => console.log(error.message));
    """
    node = [shutil.which("node"), "--test-reporter=tap", "--input-type=module", "-e", script]
    assert "# pass 1\n" in project.execute(*node).stdout
    said = project.execute(*node, env={"PATH": project.folder}).stdout
    assert "# skipped 1\n" in said and said.count("sk-soft cannot run on this linux") == 2
    assert not {"os", "cpu", "libc"} & set(json.loads((ROOT / "node/package.json").read_text()))


def test_the_manuals_example_passes(project):
    (project.folder / "example.mjs").write_text(*blocks("guides/ci.md", "js"))
    assert "# pass 1\n" in project.execute("node", "--test-reporter=tap", "example.mjs").stdout


def test_the_declarations_fit_their_users(project):
    (project.folder / "playwright.ts").write_text(*blocks("reference/test-helpers.md", "ts"))
    (project.folder / "server.ts").write_text("""
        import type * as server from "@simplewebauthn/server";
        import { test } from "node:test";
        import { type Site, withToken } from "sk-soft";

        const count: Promise<number> = withToken(async (token) => {
          const made: server.RegistrationResponseJSON = await token.webauthnCreate({}, { origin: "" });
          const got: server.AuthenticationResponseJSON = await token.webauthnGet({}, { origin: "" });
          // @ts-expect-error: there is no origin
          await token.webauthnGet({}, {});
          const site: Site<{ user: string }> = {
            registerOptions: async (_, user) => ({ user }),
            register: async (state, response: server.RegistrationResponseJSON) => {
              state.user = response.id;
            },
            loginOptions: () => "{}",
            login: (state) => state.user === "alice",
          };
          test("a site", async (t) => void (await token.checkSite(site, { origin: "", test: t })).findings);
          // @ts-expect-error: a response is no verdict
          await token.checkSite({ ...site, login: async () => ({ status: 400 }) }, { origin: "" });
          return token.fault("no-up", async () => (await token.keys()).length);
        });
    """)
    options = ["--strict", "--noEmit", "--skipLibCheck", "--module", "node20", "--types", "node"]
    project.execute(NODE_MODULES / ".bin/tsc", *options, "playwright.ts", "server.ts")


def test_the_playwright_example(project):
    (project.folder / "passkey.spec.ts").write_text(*blocks("reference/test-helpers.md", "ts"))
    site = Site()
    with serving(site.answer) as port:
        site.origin = f"http://localhost:{port}"
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost"]
        launch = {"executablePath": shutil.which("chromium"), "args": offline}
        use = {"baseURL": site.origin, "launchOptions": launch}
        config = {"use": use, "timeout": 240_000, "expect": {"timeout": 120_000}}
        (project.folder / "playwright.config.js").write_text(f"module.exports = {json.dumps(config)}")
        assert "1 passed" in project.execute(NODE_MODULES / ".bin/playwright", "test", timeout=280).stdout
