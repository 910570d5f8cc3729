//! `--help`, with the commands grouped by job. clap has headings only for options.

use clap::Command;

const JOBS: [(&str, &[&str]); 5] = [
    ("Test a server or a client", &["check", "preset"]),
    ("Use the key", &["run", "ssh", "agent", "webauthn", "browser", "device"]),
    ("Start a server", &["sshd", "pg"]),
    ("Lie, and see what happened", &["fault", "touch", "log", "status"]),
    (
        "Set the token up",
        &["init", "key", "passkey", "pin", "counter", "profiles", "attestation-root", "metadata"],
    ),
];
/// For the commands that no job names.
const REST: &str = "Set a shell up";

pub fn grouped(command: Command) -> Command {
    let names = || command.get_subcommands().map(Command::get_name);
    let rest: Vec<_> = names().filter(|name| !JOBS.iter().any(|(_, named)| named.contains(name))).collect();
    let width = names().map(str::len).max().unwrap_or_default();
    let styles = command.get_styles();
    let (header, literal) = (styles.get_header(), styles.get_literal());

    let mut list = String::new();
    for (job, names) in JOBS.into_iter().chain([(REST, &rest[..])]) {
        list += &format!(" {job}\n");
        for it in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let (name, about) = (it.get_name(), it.get_about().unwrap_or_default());
            list += &format!("  {literal}{name:width$}{literal:#}  {about}\n");
        }
    }
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{header}Commands:{header:#}\n{list}\n\
         {header}Options:{header:#}\n{{options}}{{after-help}}"
    );
    command.help_template(template)
}
