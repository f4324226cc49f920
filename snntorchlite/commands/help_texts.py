"""The lists of recipes, keys and models that end the commands' --help.

They are written out, because the recipe classes load torch. tests/commands/test_help.py compares
them with those classes and with the shipped files. The help keeps the layout of a paragraph that
starts with a backspace character.
"""

TRAIN = """\b
Shipped recipes, with their methods:
  sample   normad     A quick first run, on the MNIST sample in the package
  mnist    normad     The published MNIST network, tuned to train faster
  paper    normad     That network with the published settings
  decay    normad     Its fast variant, which convolves each image once
  wide     normad     That network with 64 trained filters
  learned  surrogate  That network, trained by surrogate gradients
  deep     deep       A deeper convolutional network, on MNIST
  fashion  deep       The same, on Fashion-MNIST
  stdp     stdp       Unsupervised STDP, on MNIST
  speech   sequence   Spoken digits
  ecg      sequence   Heartbeats, with a label for each time step
  nmnist   sequence   Digits seen by an event camera; needs --data
  series   series     Your own measurements, with no tuning; needs --data

A key's table may be left out, so --set dt=1 means --set model.dt=1. The
manual's page command-line.md explains the keys.

\b
Keys for every recipe:
  method data seed epochs validation limit class_names
  [model]     classes
  [augment]   rotation scale shear shift flip plain_epochs
  [integer]   weight_bits state_bits tuning_epochs tuning_rate start_from

\b
Further keys for normad:
  [model]     image_size variant filters margin gain dt duration tau
              inhibition target_start target_period readout filter_count
              filter_size
  [learning]  learning_rate decay decay_every average_epochs filter_method
              filter_epochs filter_sparsity
  [reading]   pictures

\b
Further keys for surrogate:
  [model]     image_size variant filters margin gain dt duration tau
              inhibition target_start target_period readout
  [learning]  learning_rate batch_size weight_decay loss smoothing
              rate_penalty target_rate precision low_memory
              train_duration spike_share drive_per_logit
  [reading]   pictures

\b
Further keys for deep:
  [model]     image_size stages hidden steps channels
  [learning]  learning_rate batch_size weight_decay loss smoothing
              rate_penalty target_rate precision low_memory
  [reading]   pictures

\b
Further keys for stdp:
  [model]     image_size neurons duration rate threshold inhibition
  [learning]  learning_rate adaptation target_spikes fade naming_images
  [reading]   pictures

\b
Further keys for sequence:
  [model]     signal shape per_step hidden recurrent longest_delay dropout
              tau_mem tau_adapt adaptation gain tau_output dt bands low
              high window decibels trim
  [learning]  learning_rate batch_size weight_decay loss smoothing
              rate_penalty target_rate precision low_memory clip
              delay_rate chunk_steps
  [augment]   stretch slide rise mask pitch room margin colour noise
  [reading]   order rows label_column columns labels_from name_field
              window_steps sensor_size single_words

\b
Further keys for reservoir:
  [model]     signal shape per_step neurons span dt bands low high window
              decibels trim
  [reading]   order rows label_column columns labels_from name_field
              window_steps sensor_size single_words

\b
Further keys for series:
  [model]     signal shape per_step neurons dt bands low high window
              decibels trim
  [learning]  low_memory chunk_steps
  [reading]   order rows label_column columns labels_from name_field
              window_steps sensor_size single_words
"""

SIMULATE = """\b
Shipped recipes, with their networks:
  cortex        cortex  Izhikevich's 1,000 neurons, connected all to all
  cortex_large  cortex  10,000 such neurons, with a million synapses
  patch         patch   64 neurons that learn the orientations of bars
  patch_large   patch   Three layers of 22,500 neurons; a billion synapses

\b
Keys for every recipe:
  network seed

\b
Further keys for cortex:
  duration neurons fan_out weight_scale

\b
Further keys for patch:
  input frames steps from_rest input_shape input_gain learning_rate layers
"""

MODELS = """\b
Shipped models:
  mnist    Handwritten digits: the published network, trained by NormAD
  paper    Handwritten digits: that network with the published settings
  decay    Handwritten digits: its fast variant
  wide     Handwritten digits: that network with 64 trained filters
  learned  Handwritten digits: that network, trained by surrogate gradients
  deep     Handwritten digits: a deeper network, and the most accurate
  stdp     Handwritten digits: learned by unsupervised STDP
  fashion  Garments, as in Fashion-MNIST
  speech   Spoken digits, in English
  ecg      The waves of a heartbeat, with a label for each time step

For a model of your own, give the folder that `train` named when it ended.
"""
