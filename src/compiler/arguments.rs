//! A compiler command, parsed into the program and its options. Whatever filters a command's words does it here.

use std::path::Path;

/// Options whose value is the next word, when it is not joined to them.
const WITH_VALUE: &str = "-A -B -D -F -I -L -MF -MJ -MQ -MT -T -U -Xanalyzer -Xassembler -Xclang -Xlinker -Xpreprocessor \
    -arch -aux-info -dumpbase -dumpbase-ext -dumpdir -e -gcc-toolchain -idirafter -imacros -imultiarch -imultilib -include \
    -include-pch -iprefix -iquote -isysroot -isystem -isystem-after -ivfsoverlay -iwithprefix -iwithprefixbefore -l -mllvm \
    -mthread-model -o -resource-dir -rpath -specs -target -u -wrapper -x -z --assert --config --define-macro --entry \
    --for-assembler --for-linker --imacros --include --include-directory --language --library-directory --output --param \
    --prefix --specs --std --sysroot --undefine-macro";
/// Past this many, response files are taken to name each other in a circle, which the compiler then says.
const MOST_RESPONSE_FILES: usize = 200;

/// One option with its value, or one operand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument(Vec<String>);

#[derive(Clone, Debug)]
pub struct Arguments {
    /// The compiler, after any wrapper and the wrapper's own words.
    pub program: Vec<String>,
    /// With response files read in.
    pub list: Vec<Argument>,
}

impl Argument {
    pub fn words(&self) -> &[String] {
        &self.0
    }

    /// The first word.
    pub fn name(&self) -> &str {
        &self.0[0]
    }

    pub fn is_option(&self) -> bool {
        self.name().starts_with('-')
    }

    pub fn starts_with_any(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|prefix| self.name().starts_with(prefix))
    }

    /// The value of `option`, whether it is joined or separate.
    pub fn value_of(&self, option: &str) -> Option<&str> {
        match &self.0[..] {
            [name, value] if name == option => Some(value),
            [word] => word.strip_prefix(option),
            _ => None,
        }
    }

    /// The option that the compiler proper is given.
    fn forwarded(&self) -> &str {
        self.value_of("-Xclang").unwrap_or(self.name())
    }

    /// The optimisation level that it sets: `2`, `s`, `fast`.
    pub fn level(&self) -> Option<&str> {
        match self.forwarded() {
            "-O" | "--optimize" => Some("1"),
            option if option.starts_with("-ObjC") => None,
            option => option.strip_prefix("-O").or(option.strip_prefix("--optimize=")),
        }
    }

    pub fn is_library(&self) -> bool {
        self.name().starts_with("-l")
    }

    pub fn names_standard(&self) -> bool {
        self.starts_with_any(&["-std=", "--std", "-ansi"]) && !self.name().starts_with("--stdlib")
    }

    /// The triple that it gives to clang.
    pub fn triple(&self) -> Option<&str> {
        self.value_of("--target=").or(self.value_of("-target").filter(|_| self.0.len() == 2))
    }

    /// Whether it chooses the target, or the tools and libraries for it.
    pub fn names_toolchain(&self) -> bool {
        self.triple().is_some() || self.starts_with_any(&["--sysroot", "--gcc-", "-gcc-toolchain", "--config", "-B"])
    }

    pub(super) fn names_language(&self) -> bool {
        self.starts_with_any(&["-x", "--language"])
    }

    pub(super) fn is_linker_input(&self) -> bool {
        self.is_library() || [".o", ".a", ".so"].iter().any(|end| !self.is_option() && self.name().ends_with(end))
    }

    /// Whether it chooses what the compiler writes, or where.
    pub(super) fn chooses_output(&self) -> bool {
        matches!(self.name(), "-c" | "-S" | "-E" | "-P" | "-C" | "-CC" | "-dM" | "-fsyntax-only" | "-shared" | "-r")
            || self.starts_with_any(&["-o", "--output", "-M", "-Wp,-M", "-save-temps", "--save-temps"])
    }

    /// Whether it leaves out debug information, or puts it in a form that the tracer does not read. None changes code.
    pub(super) fn hides_debug_info(&self) -> bool {
        matches!(self.name(), "-g0" | "-g1" | "-ggdb0" | "-ggdb1" | "-gmlt" | "-gtoggle" | "-gstrict-dwarf")
            || self.starts_with_any(&["-gz", "-gsplit", "-gline", "-gstabs", "-fdebug-types", "-femit-struct-debug"])
            || self.starts_with_any(&["-Wa,--compress-debug"])
    }

    /// What of it the link may have. The tracer needs symbols and debug information, entry points that nothing calls,
    /// and library calls that it can see.
    pub(super) fn for_link(&self) -> Option<Self> {
        let is_in_the_way = |option: &str| {
            let name = option.trim_start_matches('-').split('=').next().unwrap_or_default();
            let names = ["s", "S", "x", "strip-all", "strip-debug", "discard-all", "compress-debug-sections"];
            option.starts_with('-')
                && (names.contains(&name) || ["gc-sections", "static", "static-pie"].contains(&name))
        };
        if let Some(options) = self.name().strip_prefix("-Wl,") {
            let kept: Vec<_> = options.split(',').filter(|option| !is_in_the_way(option)).collect();
            return (!kept.is_empty()).then(|| Self(vec![format!("-Wl,{}", kept.join(","))]));
        }
        if self.names_language() || is_in_the_way(self.value_of("-Xlinker").unwrap_or(self.name())) {
            return None;
        }
        Some(self.clone())
    }
}

/// The words of a response file: quotes group, and a backslash escapes even inside them.
fn response_words(text: &str) -> Vec<String> {
    let (mut words, mut word, mut quote, mut characters) = (Vec::new(), None::<String>, None, text.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => word.get_or_insert_default().extend(characters.next()),
            _ if quote == Some(character) => quote = None,
            '\'' | '"' if quote.is_none() => (quote, word) = (Some(character), Some(word.unwrap_or_default())),
            _ if quote.is_none() && character.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    words
}

/// A response file that cannot be read stays, for the compiler to complain of.
fn expand(words: &[String]) -> Vec<String> {
    let (mut pending, mut expanded, mut files) = (Vec::from_iter(words.iter().rev().cloned()), Vec::new(), 0);
    while let Some(word) = pending.pop() {
        let path = word.strip_prefix('@').filter(|path| Path::new(path).is_file());
        match path.and_then(|path| std::fs::read_to_string(path).ok()) {
            Some(_) if files == MOST_RESPONSE_FILES => return words.to_vec(),
            Some(text) => {
                files += 1;
                pending.extend(response_words(&text).into_iter().rev());
            }
            None => expanded.push(word),
        }
    }
    expanded
}

fn looks_like_compiler(word: &str) -> bool {
    let name = word.rsplit('/').next().unwrap_or(word);
    let name = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '-');
    !word.starts_with(['-', '@'])
        && !name.contains(['.', '='])
        && ["cc", "++", "clang"].iter().any(|it| name.ends_with(it))
}

impl Arguments {
    pub fn parse(words: &[String]) -> Self {
        let takes_value = |word: &str| WITH_VALUE.split(' ').any(|option| option == word);
        // In `taskset -c 0 gcc -O2`, the first option is not the compiler's.
        let is_compiler = |at: usize| looks_like_compiler(&words[at]) && (at == 0 || !takes_value(&words[at - 1]));
        let compiler = (0..words.len()).find(|&at| is_compiler(at)).unwrap_or(0);
        let first_option = (compiler + 1..words.len()).find(|&at| words[at].starts_with(['-', '@']));
        let (program, rest) = words.split_at(first_option.unwrap_or(words.len()));

        let (mut rest, mut list) = (expand(rest).into_iter(), Vec::new());
        while let Some(word) = rest.next() {
            let value = if takes_value(&word) { rest.next() } else { None };
            list.push(Argument(std::iter::once(word).chain(value).collect()));
        }
        Self { program: program.to_vec(), list }
    }

    /// The program, and the options that choose its target and its tools.
    pub fn toolchain(&self) -> Vec<String> {
        [self.program.clone(), self.select(Argument::names_toolchain)].concat()
    }

    /// The last level named.
    pub fn level(&self) -> Option<&str> {
        self.list.iter().rev().find_map(Argument::level)
    }

    pub fn has(&self, prefixes: &[&str]) -> bool {
        self.list.iter().any(|argument| argument.starts_with_any(prefixes))
    }

    /// The words of the arguments that are `wanted`, without the program.
    pub fn select(&self, wanted: impl Fn(&Argument) -> bool) -> Vec<String> {
        self.list.iter().filter(|argument| wanted(argument)).flat_map(Argument::words).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(command: &str) -> Arguments {
        Arguments::parse(&shell_words::split(command).unwrap())
    }

    #[test]
    fn a_value_is_no_option() {
        let arguments = parse("taskset -c 0 gcc -Xlinker -O1 -mllvm -licm-x -l m -D -O3 -Wl,-O1 -I gcc");
        assert_eq!(arguments.program, ["taskset", "-c", "0", "gcc"]);
        assert_eq!(arguments.level(), None);
        assert_eq!(arguments.select(Argument::is_library), ["-l", "m"]);
    }

    #[test]
    fn the_last_level_counts_however_it_is_spelled() {
        for (command, level) in [("cc -O3 --optimize", "1"), ("cc --optimize=s", "s"), ("clang -Xclang -O3", "3")] {
            assert_eq!(parse(command).level(), Some(level));
        }
    }

    #[test]
    fn the_link_keeps_what_is_harmless() {
        let arguments = parse("cc -s -Wl,-O1,--gc-sections,-s -Xlinker --strip-all -Wl,-S --static -x c -std=c11");
        let kept: Vec<_> = arguments.list.iter().filter_map(Argument::for_link).flat_map(|it| it.0).collect();
        assert_eq!(kept, ["-Wl,-O1", "-std=c11"]);
    }

    #[test]
    fn response_files_quote_as_gcc_does() {
        assert_eq!(response_words("-DA='b c'\r\n\"-O\"2 d\\ e ''"), ["-DA=b c", "-O2", "d e", ""]);
    }
}
