name: csa-scope
display_name: CSA scope
categories: [Image Processing, IO]
contributions:
  commands:
    - id: csa-scope.read
      title: Open a run, a result or a microscope's file
      python_name: csa_scope.napari_plugin.reader:get_reader
    - id: csa-scope.reconstruct
      title: Reconstruct a layer
      python_name: csa_scope.napari_plugin.widget:ReconstructWidget
  readers:
    - command: csa-scope.read
      accepts_directories: true
      filename_patterns:
        - "*run.json"
        - "*.tif"
        - "*.tiff"
        - "*.lsm"
        - "*.zarr"
        - "*.zarr.zip"
        - "*.ozx"
        - "*.czi"
        - "*.lif"
        - "*.lof"
        - "*.msr"
        - "*.nd2"
        - "*.obf"
        - "*.oib"
        - "*.oif"
        - "*.oir"
  widgets:
    - command: csa-scope.reconstruct
      display_name: Reconstruct
