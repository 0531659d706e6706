//! `-h` shows the everyday flags on one screen, and `--help` shows them all.

use clap::Command;

/// For each command that has many flags, those that `-h` shows.
const EVERYDAY: [(&str, &str); 3] = [
    ("train", "label problem hidden lambda cv test device output"),
    ("predict", "output probabilities with label"),
    ("compare", "label test max-seconds device output"),
];

/// Leaves the command as it is unless `-h` was given.
pub fn fit_to_screen(command: Command) -> Command {
    if !std::env::args_os().any(|argument| argument == "-h") {
        return command;
    }
    let shorten = |command: Command, (name, everyday): (&str, &str)| {
        command.mut_subcommand(name, |own| {
            let is_shown = |long: &str| everyday.split(' ').any(|flag| flag == long);
            let own = own.mut_args(|flag| {
                let is_hidden = !flag.is_positional() && !flag.get_long().is_some_and(is_shown);
                flag.hide(is_hidden).hide_possible_values(true).help_heading(None)
            });
            own.after_help(format!("`astr {name} --help` lists every flag, with examples."))
        })
    };
    EVERYDAY.into_iter().fold(command.mut_arg("quiet", |flag| flag.help_heading(None)), shorten)
}
