"""Results as Markdown."""


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def seconds(value):
    return f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"
