/** Importing this runs the `seawall-kernel` command. */
// oxlint-disable-next-line unicorn/require-module-specifiers
export {}
