from benchmarks.arch_comp.command import main

if __name__ == "__main__":
    main()
