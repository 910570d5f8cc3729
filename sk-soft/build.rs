//! Link options for `libsk_soft.so`.

fn main() {
    // libpq unloads the provider after every connection. Staying mapped keeps the curve tables,
    // which take longer to build than a signature takes to make.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
