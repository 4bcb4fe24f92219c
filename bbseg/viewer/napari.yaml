name: bbseg
display_name: bbseg
categories: [Segmentation, Annotation]
contributions:
  commands:
    - id: bbseg.read
      title: Open a bbseg result
      python_name: bbseg.viewer.opening:reader_for
    - id: bbseg.proofread
      title: Proofread neurons
      python_name: bbseg.viewer.proofreading:ProofreadingDock
    - id: bbseg.segment
      title: Segment neurons
      python_name: bbseg.viewer.segmenting:SegmentingPanel
  readers:
    - command: bbseg.read
      accepts_directories: true
      filename_patterns: ["*.zarr"]
  widgets:
    - command: bbseg.proofread
      display_name: Proofread
    - command: bbseg.segment
      display_name: Segment
